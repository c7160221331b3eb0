"""The progress bar, and the words that go with it."""

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QProgressBar, QScrollArea, QWidget

from napari_microwave.gui.canvas.change_picture import ChangePicture
from napari_microwave.gui.canvas.pictures import Picture
from napari_microwave.gui.canvas.radar_picture import RadarPicture
from napari_microwave.gui.canvas.result_picture import ResultPicture
from napari_microwave.gui.canvas.setup_picture import SetupPicture
from napari_microwave.gui.dock.fields import in_form_words
from napari_microwave.gui.dock.labels import ERROR, WARNING, Note, stacked
from napari_microwave.gui.dock.wording import position, scored, verdict
from napari_microwave.gui.work.activities import Activity
from napari_microwave.gui.work.previews import duration
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.io.summary import given, radar_outcome

_STEPS = 1000
_SHARE_BEFORE_ESTIMATING = 0.02
_HEIGHT = 118
_GOOD = "#3fa34d"


class Status(QScrollArea):
    """Its height is fixed, so that nothing below it moves. What does not fit scrolls."""

    def __init__(self) -> None:
        super().__init__()
        self.bar = QProgressBar()
        self.bar.setToolTip("An estimate of the work done")
        self.bar.setFixedHeight(16)
        self.error, self.verdict, self.warning = Note(ERROR), Note(), Note(WARNING)
        self.text, self.scores, self.estimate, self.credit = Note(), Note(), Note(), Note()
        page = QWidget()
        page.setStyleSheet("QLabel { font-size: 8.5pt }")
        first = self.error, self.bar, self.verdict, self.text, self.estimate
        stacked(page, *first, self.warning, self.scores, self.credit, margin=2).addStretch()
        self.setWidget(page)
        self.setWidgetResizable(True)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setFixedHeight(_HEIGHT)
        self.rest("")

    def describe(self, picture: Picture | None, credit: str) -> None:
        """Says all that belongs to the picture on show."""
        explained, scores, estimate, warnings = None, None, "", list[str]()
        if isinstance(picture, SetupPicture):
            estimate, warnings = picture.preview.estimate, [*picture.preview.warnings]
        elif isinstance(picture, RadarPicture):
            estimate, warnings = radar_outcome(picture.image), [*picture.image.warnings]
        elif isinstance(picture, ChangePicture):
            estimate = picture.change.outcome(picture.interest_mm.tolist())
            warnings, credit = [*picture.change.warnings], picture.frame.run.credit
        elif isinstance(picture, ResultPicture):
            run, scores = picture.frame.run, picture.frame.scores
            explained, warnings, credit = run.result.explained, run.result.warnings, run.credit
            estimate = given(run.result, run.truth)
        self.scores.say(scored(scores))
        self.estimate.say(estimate)
        self.warning.say(in_form_words("\n".join(warnings)))
        self.credit.say(credit)
        if (words := verdict(explained)) != self.verdict.text():
            self.verdict.setStyleSheet(f"font-weight: bold; color: {_GOOD if explained else ERROR}")
            self.verdict.say(words)

    def rest(self, text: str) -> None:
        self.bar.hide()
        self.text.say(in_form_words(text))

    def show_activity(self, activity: Activity) -> None:
        self._show_share(activity.share, "%p%")
        self.text.say(activity.text)

    def show_progress(self, iterate: Iterate, seconds: float) -> None:
        """`seconds` have gone into the inversion so far."""
        share, words = iterate.progress, "%p%"
        if _SHARE_BEFORE_ESTIMATING < share < 1:
            words += f", about {duration(seconds * (1 - share) / share)} left"
        self._show_share(share, words)
        self.text.say(position(iterate))

    def _show_share(self, share: float | None, words: str) -> None:
        self.bar.setRange(0, 0 if share is None else _STEPS)
        self.bar.setValue(round(_STEPS * (share or 0)))
        self.bar.setFormat(words)
        self.bar.show()
