import io
import shutil
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references.uwcem_files import write_uwcem

from napari_microwave import InputError, load_phantom
from napari_microwave.io import files
from napari_microwave.io.phantoms.loading import is_phantom_path
from napari_microwave.model.phantoms.tissues import uwcem_media_numbers

RNG = np.random.default_rng(0)
TISSUES = RNG.integers(0, 11, (4, 5, 6))
PVAL = RNG.random(TISSUES.shape).round(5)
QUICK = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def written(tmp_path, pval=PVAL, **options):
    folder = tmp_path / "070604PA1"
    write_uwcem(folder, uwcem_media_numbers(TISSUES), pval, **options)
    return folder


def assert_loads(path):
    phantom = load_phantom(path)
    assert np.array_equal(phantom.tissues, TISSUES)
    assert phantom.fraction == pytest.approx(PVAL)
    assert phantom.grid.spacing_mm == (0.5, 0.5, 0.5)
    assert "070604PA1" in phantom.credit


def test_the_first_axis_runs_fastest(tmp_path):
    (tmp_path / "breastInfo.txt").write_text("breast ID=012204\ns1=3\ns2=2\ns3=2\n")
    (tmp_path / "mtype.txt").write_text("-1\n-2\n3.1\n-4\n" + "-1\n" * 8)
    phantom = load_phantom(tmp_path)
    assert phantom.tissues[:, :, 0].tolist() == [[0, 2], [1, 0], [7, 0]]
    assert phantom.fraction is None
    assert "012204" in phantom.credit


@pytest.mark.parametrize("zipped", [False, True])
def test_the_folder_any_file_in_it_or_an_archive_of_it(tmp_path, zipped):
    folder = written(tmp_path, zipped=zipped)
    archive = shutil.make_archive(tmp_path / "all", "zip", tmp_path, folder.name)
    for path in (folder, *folder.iterdir(), archive):
        assert is_phantom_path(path)
        assert_loads(path)
    assert not is_phantom_path(tmp_path) and not is_phantom_path(tmp_path / "notes.txt")


@pytest.mark.parametrize("name", ["pval (1).txt", "pval - Copy.txt", "012204_pval.txt"])
def test_a_renamed_part_is_used(tmp_path, name):
    folder = written(tmp_path)
    (folder / "pval.txt").rename(folder / name)
    assert_loads(folder)
    shutil.copy(folder / name, folder / "pval_2.txt")
    with pytest.raises(InputError, match="any of .*pval_2.txt"):
        load_phantom(folder)
    assert_loads(folder / name)


@pytest.mark.parametrize("name", ["mtype_tumour.txt", "edited.txt"])
def test_the_opened_file_is_the_one_that_is_read(tmp_path, name):
    folder = written(tmp_path)
    (folder / name).write_text("-3\n" * TISSUES.size)
    edited = load_phantom(folder / name)
    assert edited.tumour_voxels() == TISSUES.size and not edited.notes
    assert_loads(folder)
    assert ("and not mtype_tumour.txt" in "".join(load_phantom(folder).notes)) == ("mtype" in name)


def test_parts_unpacked_into_folders_of_their_own(tmp_path):
    folder = written(tmp_path, zipped=True)
    for archive in list(folder.glob("*.zip")):
        shutil.unpack_archive(archive, archive.with_suffix(""))
        archive.unlink()
    assert_loads(folder)
    assert_loads(folder / "mtype" / "mtype.txt")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_spelling_changes_nothing(tmp_path, encoding, newline):
    folder = written(tmp_path)
    for file in list(folder.iterdir()):
        lines = file.read_text().splitlines()
        if file.name == "breastInfo.txt":
            lines = [line.upper().replace("=", " = ") for line in lines]
        else:
            lines = [f"  {float(line):.7E} " for line in lines]
        file.unlink()
        text = "\n" + "\n\n".join(lines)
        file.with_name(file.name.upper()).write_text(text, encoding, newline=newline)
    assert_loads(folder)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("mtype.txt", lambda text: "-1\n" * 100, "100 values, but the header announces 120"),
        ("pval.txt", lambda text: text + "0\n", "pval.txt holds more than the 120"),
        ("mtype.txt", lambda text: "-1\nfat\n" + text, "value 2 of mtype.txt, 'fat'"),
        ("mtype.txt", lambda text: "NaN\n" * 120, "NaN"),
        ("mtype.txt", lambda text: "1.4\n" * 120, "unknown labels.*1.4"),
        ("mtype.txt", lambda text: "-1\n" * 120, "empty phantom"),
        ("pval.txt", lambda text: "2\n" * 120, "between 0 and 1"),
        ("breastInfo.txt", lambda text: text.replace("s2", "t2"), "no line for s2"),
        ("breastInfo.txt", lambda text: text.replace("=5", "=5e9"), "limit"),
        ("breastInfo.txt", None, "no breastInfo.txt"),
        ("mtype.txt", None, "no mtype.txt"),
    ],
)
def test_bad_phantoms(tmp_path, name, change, cause):
    file = written(tmp_path) / name
    if change is None:
        file.unlink()
    else:
        file.write_text(change(file.read_text()))
    with pytest.raises(InputError, match=f"070604PA1: .*{cause}"):
        load_phantom(file.parent)


@QUICK
@given(
    values=st.lists(st.floats(width=32, allow_nan=False), min_size=1, max_size=20),
    spelling=st.sampled_from(["{!r}", "{:.18e}", "{:+.9E}", "{:.5f}", "{:.30f}", "{:g}"]),
    separator=st.sampled_from([" ", "\t", "\r\n", "\n\n"]),
    encoding=st.sampled_from(["ascii", "utf-16"]),
    piece=st.integers(81, 200),
)
def test_numbers_are_parsed_as_python_does_wherever_the_text_is_cut(
    values, spelling, separator, encoding, piece
):
    words = [spelling.format(value) for value in values]
    stream = io.BytesIO(separator.join(words).encode(encoding))
    with mock.patch.object(files, "CHUNK_BYTES", piece):
        found = files.read_numbers(stream, len(words), "list")
    np.testing.assert_array_max_ulp(found, np.array(words, float).astype(np.float32), 1)


@QUICK
@given(st.text("019.+-e", min_size=1, max_size=6))
def test_a_word_is_a_number_only_if_python_agrees(word):
    stream = io.BytesIO(word.encode())
    try:
        expected = float(word)
    except ValueError:
        with pytest.raises(ValueError, match="not a number"):
            files.read_numbers(stream, 1, "list")
    else:
        found = files.read_numbers(stream, 1, "list")[0]
        assert found == pytest.approx(expected if abs(expected) < 3.4e38 else expected * np.inf)
