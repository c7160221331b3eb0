"""Which reader opens which file."""


from napari_microwave.errors import InputError
from napari_microwave.io.files import File, open_archive
from napari_microwave.io.metaimage import read_metaimage
from napari_microwave.io.numpy_files import read_npy, read_npz
from napari_microwave.io.volume import StoredVolume


def read_stored(file: File, variable: str | None = None) -> StoredVolume:
    name = file.name.lower()
    if name.endswith(".zip"):
        with open_archive(file) as members:
            return read_stored(members[0], variable)
    if name.endswith(".npz"):
        return read_npz(file, variable)
    if name.endswith(".npy"):
        return read_npy(file)
    if name.endswith((".mha", ".mhd")):
        return read_metaimage(file)
    raise InputError("this kind of file is not read. Use .npz, .npy, .mha, .mhd or .zip.")
