"""What the name of an array says about it."""

import re

from napari_microwave.io.units import split_unit

_EPS = r"(permittivity|epsilon|eps|epsr|er|e r|ε|εr|dielectric constant)"
# The first that fits the words of a name holds.
_QUANTITIES = {
    "uwcem": "^mtype$",
    "native": "^tissues$",
    "fraction": "^pval$",
    "affine": "^affine$",
    # Never the values at a frequency, nor those of the phantom.
    "other": r"\b(inf|infty|delta|del|d|static|s|b|rb|bg|background|0)\b.*\b" + _EPS + r"\b"
    rf"|\b{_EPS}\b.*\b(inf|infty|delta|static|s|b|rb|bg|background|0)\b",
    "imaginary": rf"\b{_EPS}\b.*\b(imag\w*|im|i)\b|\b(imag\w*|im)\b.*\b{_EPS}\b",
    "permittivity": rf"\b{_EPS}\b",
    "conductivity": r"\b(conductivity|cond|sigma|sig|σ)\b",
    "frequency": "^(f|freq|frequency)( 0| c)?$",
    "spacing": "^(spacing|(voxel|pixel|cell|grid) ?(size|spacing|step)?|res|resolution|dx dy dz)$",
    **{f"d{axis}": f"^(d|delta ){axis}$" for axis in "xyz"},
    **{axis: f"^{axis}( nodes| axis| coords| coordinates)?$" for axis in "xyz"},
    "scan": r"^(fields?|traces|times?|positions|receivers|antennas|s ?(params|parameters)?)$",
}
_FILLERS = r"r|rel|relative|real|re|complex|eff|effective|map|" + _EPS


def leaf(name: str) -> str:
    """A name without the structs or groups that hold it."""
    return name[len(holder(name)) :]


def holder(name: str) -> str:
    return name[: max(name.rfind("."), name.rfind("/")) + 1]


def quantity(name: str) -> str | None:
    """A key of `_QUANTITIES`: "epsR", "model.epsilon_r" and "EPS" are all "permittivity"."""
    words = _split(name)[0]
    return next((kind for kind, known in _QUANTITIES.items() if re.search(known, words)), None)


def unit(name: str) -> str:
    return _split(name)[1]


def qualifier(name: str) -> str:
    """What tells one pair of arrays from another: the "true" of eps_true and sigma_true."""
    others = rf"\b({_FILLERS}|conductivity|cond|sigma|sig|σ|imag\w*|im|i)\b"
    return "".join(re.sub(others, "", _split(name)[0]).split())


def _split(name: str) -> tuple[str, str]:
    words, found = split_unit(leaf(name)[:200])
    if not found:
        words = split_unit(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", leaf(name)[:200]))[0]
    return re.sub(r"(?<=[a-z])(?=\d)", " ", words), found
