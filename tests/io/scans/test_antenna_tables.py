import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose
from references.networks import with_antennas

from napari_microwave import InputError, bowl, open_measurements, write_antennas

CLEAN = "port,x_mm,y_mm,z_mm,dx,dy,dz\n1,50.5,0,-10,0,0,1\n2,0,60,-20,-1,0,0\n"


def read_antennas(path, ports=2):
    return with_antennas(path, ports).antennas


def check(antennas):
    assert antennas.ports.tolist() == [1, 2]
    assert_allclose(antennas.positions_mm, [[50.5, 0, -10], [0, 60, -20]], atol=1e-8)
    assert_allclose(antennas.directions, [[0, 0, 1], [-1, 0, 0]])


@pytest.mark.parametrize(
    "table",
    [
        CLEAN,
        CLEAN.split("\n", 1)[1],
        "\ufeffOur array\r\n\r\n" + CLEAN.upper().replace(",", ";").replace(".", ","),
        "Z (m)\tY (m)\tX (m)\tPolarisation\tAntenna\n-.02\t.06\t0\t-x\tA2\n-.01\t0\t.0505\tz\tA1",
        CLEAN.replace("dx,dy,dz", "Ex,Ey,Ez"),
        "port,x,y,z,unit,E_x,E_y,E_z\n1,5.05,0,-1,cm,0,0,1\n2,0,0.06,-0.02,m,-1,0,0",
        "# Positions in cm\nport,x,y,z,direction\n1,5.05,0,-1,z\n2,0,6,-2,-x",
        "Units in cm\nport,x,y,z,direction\n1,5.05,0,-1,z\n2,0,6,-2,-x",
        "Ring (in water), 12 (cm) across\n" + CLEAN.replace("_mm", ""),
        "port,r_mm,phi_deg,z_mm,direction\n1,50.5,0,-10,z\n2,60,90,-20,-x",
        "port;radius (cm);angle (°);height;direction\n1;5,05;0;-1;z\n2;6;90;-2;-x",
        "port r theta_rad z direction\n1 50.5 0 -10 z\n2 60 1.57079632679 -20 -x",
        "antenna,port,x,y,z [cm],dir_x,dir_y,dir_z\n7,2,0,6,-2,-3,0,0\n8,1,5.05,0,-1,0,0,2",
    ],
)
def test_tables_as_people_save_them(tmp_path, table):
    (path := tmp_path / "antennas.csv").write_text(table, "utf-8")
    check(read_antennas(path))


@pytest.mark.parametrize("headings", ["", "port,x,y\n"])
def test_a_ring_without_z(tmp_path, headings):
    (path := tmp_path / "antennas.csv").write_text(f"{headings}2,0,70\n1,70,0\n3,-70,0\n")
    scan = with_antennas(path, 3)
    assert scan.antennas.positions_mm.tolist() == [[70, 0, 0], [0, 70, 0], [-70, 0, 0]]
    assert "z = 0" in scan.notes[-1]


def test_directions_under_unknown_headings_are_asked_for(tmp_path):
    (path := tmp_path / "antennas.csv").write_text(CLEAN.replace("dx,dy,dz", "a,b,c"))
    with pytest.raises(InputError, match="directions .dx, dy, dz in their table"):
        open_measurements(with_antennas(path, 2))


def test_a_bare_list_of_positions(tmp_path):
    (path := tmp_path / "antennas.csv").write_text("0,5,70\n10,5,70\n20,5,70\n")
    assert read_antennas(path, 3).positions_mm[:, 0].tolist() == [0, 10, 20]


def test_a_workbook(tmp_path):
    workbook = openpyxl.Workbook()
    for line in CLEAN.splitlines():
        workbook.active.append(line.split(","))
    workbook.save(tmp_path / "antennas.xlsx")
    check(read_antennas(tmp_path / "antennas.xlsx"))


@pytest.mark.parametrize("seed", range(5))
def test_rows_go_by_port_and_not_by_order(tmp_path, seed):
    rng = np.random.default_rng(seed)
    array = bowl(int(rng.integers(3, 50)), rng.uniform(30, 90, 3))
    write_antennas(path := tmp_path / "antennas.csv", array)
    headings, *rows = path.read_text().splitlines()
    path.write_text("\n".join([headings, *rng.permutation(rows)]))
    assert_allclose(read_antennas(path).positions_mm, array.positions_mm, atol=1e-6)
    assert_allclose(read_antennas(path).directions, array.directions, atol=2e-6)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("port,x,y,z\n1,0.05,0,0\n2,0,0.06,0", "seem to be in metres"),
        (CLEAN.replace("_mm", "_m"), "a smaller unit"),
        (CLEAN.replace("x_mm", "x (cubits)"), "'cubits' is unknown"),
        (CLEAN.replace("\n2,", "\n1,"), "port 1 occurs twice"),
        (CLEAN.replace("\n2,", "\n2.5,"), "line 3 has the port '2.5'"),
        (CLEAN.replace("0,0,1", "0,0,0"), "port 1 has the direction 0, 0, 0"),
        (CLEAN.replace("port", "Buchse"), "no column gives the ports"),
        ("Buchse,x,y,z\n2,50,0,0\n1,0,50,0", "no column gives the ports"),
        (CLEAN.replace(",-1,0,0", ""), "line 3 has no dx"),
        ("port,r,phi\n1,50,0\n2,50,3.14", "seem to be in radians"),
        ("port,r,theta,phi\n1,50,0,10\n2,50,30,50", "one angle"),
        ("port,x_mm,y_mm,z_mm,unit\n1,5,0,0,cm\n2,0,6,0,cm", "line 2 is in cm"),
        ("file,port,x,y,z\na,1,50,0,0\nb,1,0,60,0\nb,1,0,0,9", "port 1 occurs twice for b"),
        ("port,x,y,Tiefe\n1,50,0,0\n2,0,60,9", "Tiefe is not understood"),
        ("name,height\nfirst,3", "no table of antennas"),
    ],
)
def test_each_fault_is_named(tmp_path, table, message):
    (path := tmp_path / "antennas.csv").write_text(table)
    with pytest.raises(InputError, match=f"antennas.csv: .*{message}"):
        read_antennas(path)
