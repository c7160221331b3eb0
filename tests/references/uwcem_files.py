"""Writes phantoms as the UWCEM repository hands them out."""

import zipfile

import numpy as np


def write_uwcem(folder, media_numbers, pval=None, *, zipped=False):
    """The folder's name is the breast's ID. Values have five decimals."""
    folder.mkdir(parents=True, exist_ok=True)
    sizes = "".join(f"s{axis}={size}\n" for axis, size in enumerate(media_numbers.shape, 1))
    (folder / "breastInfo.txt").write_text(f"breast ID={folder.name}\n{sizes}classification=2\n")
    for part, volume in (("mtype", media_numbers), ("pval", pval)):
        if volume is None:
            continue
        # Each distinct value is formatted once, since a full-size phantom has 34 million.
        distinct, which = np.unique(volume.ravel(order="F").round(5), return_inverse=True)
        text = np.array([b"%.5f\n" % v for v in distinct])[which].tobytes().replace(b"\0", b"")
        if zipped:
            with zipfile.ZipFile(folder / f"{part}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(f"{part}.txt", text)
        else:
            (folder / f"{part}.txt").write_bytes(text)
