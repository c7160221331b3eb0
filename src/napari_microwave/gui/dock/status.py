"""The progress bar, and the words that go with it."""

from qtpy.QtWidgets import QProgressBar, QVBoxLayout, QWidget

from napari_microwave.gui.dock.labels import ERROR, Note
from napari_microwave.gui.work.kept_runs import Activity
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.inversion.scores import Scores

_STEPS = 1000
_SHARE_BEFORE_ESTIMATING = 0.02
_SCORES = {
    "blurred_error": "blurred error {:.2f}",
    "conductivity_blurred_error": "of σ {:.2f}",
    "dice": "Dice {:.2f}",
    "centroid_mm": "centroid {:.1f}\N{NO-BREAK SPACE}mm",
}


class Status(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.bar = QProgressBar()
        self.bar.setToolTip("An estimate of the work done")
        self.bar.setFixedHeight(16)
        self.text, self.scores, self.error = Note(), Note(), Note(ERROR)
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(2)
        for part in (self.error, self.bar, self.text, self.scores):
            column.addWidget(part)
        self.rest("")

    def rest(self, text: str) -> None:
        self.bar.hide()
        self.text.say(text)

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

    def show_scores(self, scores: Scores | None) -> None:
        known = {key: value for key, value in (scores or {}).items() if value is not None}
        text = ", ".join(form.format(known[key]) for key, form in _SCORES.items() if key in known)
        self.scores.say(text[:1].upper() + text[1:])

    def _show_share(self, share: float | None, words: str) -> None:
        self.bar.setRange(0, 0 if share is None else _STEPS)
        self.bar.setValue(round(_STEPS * (share or 0)))
        self.bar.setFormat(words)
        self.bar.show()


def position(iterate: Iterate) -> str:
    """Where an iterate stands in its run, and how well it fits."""
    fit = f"Misfit {iterate.misfit:.3g}"
    if iterate.noise_floor:
        fit += f", {iterate.misfit / iterate.noise_floor:.4g} × the noise floor"
    return (
        f"Stage {iterate.stage + 1}, mesh level {iterate.level}, iteration {iterate.iteration}\n"
        f"{fit}"
    )


def duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"
