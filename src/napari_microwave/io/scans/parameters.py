"""S-parameters and their frequencies as instruments write them."""

import numpy as np

from napari_microwave.errors import InputError

_FORMS = {
    "ri": "real and imaginary parts (RI)",
    "ma": "magnitudes and angles in degrees (MA)",
    "db": "decibels and angles in degrees (DB)",
}
_ENOUGH = 10  # values, to tell one form from another
_FLOOR_DB = -150  # no analyser measures below it


def complex_values(
    first: np.ndarray, second: np.ndarray, form: str, doubted: bool = True
) -> np.ndarray:
    """From pairs of numbers in the `form` ri, ma or db. What is not a number becomes zero."""
    with np.errstate(all="ignore"):
        if form == "ri":
            values = np.stack([first, second], axis=-1).view(complex)[..., 0]
        else:
            values = (10 ** (first / 20) if form == "db" else first) * np.exp(
                1j * second * np.pi / 180
            )
    telling = np.isfinite(first) & np.isfinite(second) & (second != 0)
    if doubted and (seen := _form_of(first[telling], second[telling])) not in (None, form):
        raise InputError(
            f"it says that it holds {_FORMS[form]}, but its numbers are plainly {_FORMS[seen]}. "
            "Correct the line that says so."
        )
    angles = second[telling]
    is_one_turn = len(angles) >= _ENOUGH and 5 < np.ptp(angles) < 6.3 and np.abs(angles).max() < 6.3
    if form != "ri" and is_one_turn:
        raise InputError(
            "its angles are plainly in radians. Save degrees, or in a table add (rad) to their "
            "heading."
        )
    return np.where(np.isfinite(values), values, 0)


def _form_of(first: np.ndarray, second: np.ndarray) -> str | None:
    """The form that such numbers can only be in, if any."""
    if len(first) < _ENOUGH:
        return None
    sizes = np.median(np.abs(first)), np.median(np.abs(second))
    if max(np.abs(first).max(), np.abs(second).max()) <= 1:
        return "ri" if 0.1 < np.mean(first < 0) < 0.9 else None
    if np.ptp(second) > 4 and first.min() >= 0 and sizes[0] < min(sizes[1] / 5, 1):
        return "ma"
    if np.ptp(second) > 4 and first.max() < 1 and np.mean(first < 0) > 0.95 and sizes[0] > 1:
        return "db"
    return None


def without_placeholders(matrices: np.ndarray, notes: list[str]) -> np.ndarray:
    """S (frequency, receiver, transmitter), with zero for what an analyser did not measure.

    Analysers write a round level such as -200 dB for that, or one value such as 1 + 0j throughout.
    """
    sizes = np.abs(matrices)
    levels = 20 * np.log10(np.where(sizes > 0, sizes, 1))
    between, is_sweep = ~np.eye(matrices.shape[1], dtype=bool), len(matrices) > 2
    unmeasured = (levels < -199) & (np.abs(levels - levels.round(-1)) < 1e-5)
    unmeasured |= is_sweep & (np.ptp(levels, axis=0) < 1e-3) & (levels[0] < _FLOOR_DB)
    unmeasured |= (matrices == 1).all(axis=0) & (between | is_sweep)
    unmeasured |= is_sweep & between & (matrices == matrices[0]).all(axis=0) & (sizes[0] > 0)
    if unmeasured.any():
        ports = np.argwhere(unmeasured.any(axis=0)) + 1
        names = [f"S{r}{',' * (matrices.shape[1] > 9)}{t}" for r, t in ports[:3]]
        more = f" and {len(ports) - 3} more" if len(ports) > 3 else ""
        notes.append(
            f"{', '.join(names)}{more}: a constant {round(levels[unmeasured][0])} dB, which is an "
            'analyser\'s placeholder for "not measured", and is left out.'
        )
    return np.where(unmeasured, 0, matrices)
