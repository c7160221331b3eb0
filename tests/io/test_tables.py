import zipfile

import openpyxl
import pytest
from references.networks import with_antennas

from napari_microwave import InputError
from napari_microwave.io.tables import parse_number
from napari_microwave.io.units import split_unit

PLACES = {1: (12.5, -30), 2: (0, 1500)}


def places(path):
    antennas = with_antennas(path, 2).antennas
    return dict(zip(antennas.ports, map(tuple, antennas.positions_mm[:, :2]), strict=True))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "text",
    [
        "port,x_mm,y_mm\n1,12.5,-30\n2,0,1500",
        "Places x, y of each port\n\nY [cm];Antenna;X (m)\n−3;1;0,0125\n;;\n150;2;0",
        "port\tx in cm\ty / m\n1\t1.25\t-0.03\n2\t0\t1.5",
        "# port x (cm) y mm\n1  1.25 -30\n2 0 1500",
        "port,x,y\n,(cm),(m)\n1,1.25,-0.03\n2,0,1.5",
        'port,x,y\n1,1.25 cm,-30\n2,0,"1,500.0"',
        "The array\n1,12.5,-30,0\n2,0,1500,0",
    ],
)
def test_text_as_people_save_it(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, "utf-8-sig")
    assert places(tmp_path / "a.csv") == {k: pytest.approx(v) for k, v in PLACES.items()}


def test_a_workbook_has_one_table(tmp_path):
    rows = [
        ["Array"],
        [],
        [None, "Port", "x (cm)", "y (mm)"],
        [None, 1, 1.25, -30],
        [None, 2, "0", 1500],
    ]
    assert places(workbook(tmp_path / "a.xlsx", notes=[[1, 2, 3]], array=rows)) == PLACES
    with pytest.raises(InputError, match="sheets old, new"):
        places(workbook(tmp_path / "a.xlsx", old=rows, new=rows))


def test_a_workbook_has_limits(tmp_path):
    path = workbook(tmp_path / "a.xlsx", wide=[{"XFD": 1}] * 130)
    with pytest.raises(InputError, match="2,000,000 cells"):
        places(path)
    path = workbook(tmp_path / "a.xlsx", array=[["port", "x", "y"], [1, 0, 0], [2, 9, 9]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/more.xml", bytes(17 * 2**20))
    with pytest.raises(InputError, match="limit of 16 MiB"):
        places(path)


def test_an_unknown_unit_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("port,x (feet),y\n1,2,3")
    with pytest.raises(InputError, match="heading of the x, the unit 'feet' is unknown"):
        places(tmp_path / "a.csv")


def test_headings_and_numbers():
    assert split_unit("conductivity_mS_per_m") == ("conductivity", "mS_per_m")
    assert split_unit("sigma_s") == ("sigma s", "")
    assert split_unit("Freq. [MHz]") == ("freq", "MHz")
    numbers = ["1,5", "1.600,5", "1,600.5", "1 600", "1.234.567", "1.2.3", "1,23.4"]
    assert list(map(parse_number, numbers)) == [1.5, 1600.5, 1600.5, 1600, 1234567, None, None]
