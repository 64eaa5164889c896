"""Logs as people save them."""

import datetime
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.logs import as_text

from arm_envs import Arm
from benchmarks.identification import csv_table
from benchmarks.identification.logs import Layout, read_log
from benchmarks.identification.segments import segments_of, speeds_agree

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ARM = Arm([0.4, 0.3], 1.0, 2000)
TIME = np.arange(200) / 100
PHASE = 3 * TIME[:, None] + [0.5, 2]
Q, DQ, U = np.sin(PHASE), 3 * np.cos(PHASE), 1500 * np.cos(2 * PHASE)
TEXT = as_text((TIME, Q, DQ, U))
HEADER, BODY = TEXT.split("\n", 1)
GERMAN = TEXT.replace(",", ";").replace(".", ",")


def each_cell(change, text=TEXT):
    return re.sub(r"[^,\n]+", lambda cell: change(cell[0]), text)


def with_line(number, line):
    lines = TEXT.split("\n")
    return "\n".join([*lines[: number - 1], line, *lines[number:]])


def with_times(write):
    return HEADER + "\n" + re.sub(r"(?m)^[^,\n]+", lambda cell: write(float(cell[0])), BODY)


@pytest.fixture
def read(tmp_path):
    def read(content, arm=ARM, **layout):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, Layout(**layout), arm)

    return read


MIDNIGHT = datetime.datetime(2024, 5, 1, 23, 59, 59)
SAVES = {name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")}
SAVES |= {repr(mark): TEXT.replace(",", mark) for mark in (";", "\t", "|", "   ", " , ")}
SAVES |= {
    "code page": f"Prüfstand 2, 20 °C\n\n{TEXT}".encode("cp1252"),
    "line endings": TEXT.replace("\n", "\r\r\n"),
    "upper case": TEXT.upper(),
    "decimal commas": GERMAN,
    "thousands": re.sub(r"(\d)(\d{3},)", r"\1.\2", GERMAN),
    "quoted commas": each_cell(lambda cell: f'"{cell.replace(".", ",")}"'),
    "wide digits": each_cell(lambda cell: cell.replace(".", "．").replace("5", "５")),
    "typeset minus": TEXT.replace("-", "−"),
    "title": f'sep=,\n"Run 3, time 12:00\n,,,\n{TEXT}',
    "empty rows": TEXT.replace("\n", "\n,,,,,,\n\n"),
    "trailing separator": TEXT.replace("\n", ",\n"),
    "numpy's header": "# " + TEXT,
    "comments": TEXT.replace("\n1.0", "\n# pause, 2 s\n1.0"),
    "header again": TEXT.replace("\n1.0", f"\n{HEADER}\n1.0"),
    "footer": TEXT + "End of log\n",
    "other columns": f",mode,{HEADER}\n" + re.sub(r"(?m)^(?=.)", '7,"on, hot",', BODY),
    "row of units": f"{HEADER}\ns,rad,rad,rad/s,rad/s,N·m,Nm\n{BODY}",
    "units": "Time (ms),q0 [°],q1 [deg],dq0 [rpm],dq1 [rpm],u0 [mNm],u1 [mNm]\n"
    + as_text((1e3 * TIME, np.degrees(Q), DQ * 30 / np.pi, 1e3 * U)).split("\n", 1)[1],
    "epoch": with_times(lambda t: f"{1.7e9 + t:.3f}"),
    "time of day": with_times(lambda t: f"14:03:{t:06.3f}"),
    "dates": with_times(lambda t: str(MIDNIGHT + datetime.timedelta(seconds=t))),
}


@pytest.mark.parametrize("save", SAVES)
def test_every_save_reads_the_same(save, read):
    log = read(SAVES[save])
    assert_allclose(np.c_[log.time, log.q, log.dq, log.u], np.c_[TIME, Q, DQ, U], atol=1e-6)


REFUSALS = {
    "is empty": "\n\n",
    "is a workbook": b"PK\x03\x04...",
    "no rows under the header on line 1": HEADER,
    "line 2: no column is named q0.* 'time, angle, q1": "Title\n" + TEXT.replace("q0", "angle", 1),
    "line 1: 2 columns are named q1": TEXT.replace("dq1", "q1"),
    "line 1: there is a column q2": TEXT.replace("dq1", "q2"),
    "line 1: u0 is in 'A'": TEXT.replace("u0", "u0 [A]"),
    "line 2 has 14 cells.*semicolons": TEXT.replace(".", ","),
    "line 9: 'x' under q1 is not a number": with_line(9, "0.07,0,x,0,0,0,0"),
    "line 9: 'oops' under time": with_line(9, "oops"),
    "line 9: '0,5' under q0 .* decimal mark": with_line(9, '0.07,"0,5",0,0,0,0,0'),
    "line 9: a value is beyond": with_line(9, "0.07,0,1e30,0,0,0,0"),
    "line 2: the comma in 1,250 may mark": HEADER.replace(",", ";") + "\n0;1;1;1;1;1,250;1\n",
    "line 3: the rows are 10 s apart.*--time-unit ms": as_text((1000 * TIME, Q, DQ, U)),
    "line 2: q0 is 27.4.* looks like degrees": as_text((TIME, np.degrees(Q), None, U)),
    "line 2: u1 has no finite value, and most": re.sub(r"(?m)(\d),[-.\d]+$", r"\1,", TEXT),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_names_the_file_line_and_cause(cause, read):
    with pytest.raises(ValueError, match=f"log.csv.*{cause}"):
        read(REFUSALS[cause])


DOUBTS = {
    "line 9: q1 has no finite value": with_line(9, "0.07,0,NaN,0,0,0,0"),
    "line 9: q0 has no finite value": with_line(9, "0.07,#DIV/0!,0,0,0,0,0"),
    "line 201: u0 has no finite value": with_line(201, "1.99,0.3,0."),
    "lines 2 to 201: q1 barely moves": as_text((TIME, Q * [1, 1e-3], None, U)),
    "line 2: u0 is .* max_torque only 2000": as_text((TIME, Q, DQ, U * [1000, 1])),
    "line 1: there is no dq1": TEXT.replace("dq1", "other"),
    "line 2: q0 is 30.* looks like degrees": as_text((TIME, Q + 30, DQ, U)),
}


@pytest.mark.parametrize("cause", DOUBTS)
def test_a_doubt_names_the_file_line_and_cause(cause, read):
    with pytest.warns(UserWarning, match=f"log.csv: {cause}"):
        read(DOUBTS[cause])


def test_stated_radians_are_believed_and_a_header_is_not_overruled(read):
    assert read(as_text((TIME, 60 * Q, None, U)), angle_unit="rad").q.max() > 59
    with pytest.raises(ValueError, match="header has q0 in deg, but the option says rad"):
        read(SAVES["units"], angle_unit="rad")


def test_a_passive_joint_needs_no_torque(read):
    log = read(TEXT.replace("u1", "other"), Arm([0.4, 0.3], 1.0, [2000, 0]))
    assert_allclose(log.u, U * [1, 0], atol=1e-6)


def test_speeds_in_another_unit_are_not_used(read):
    assert speeds_agree(segments_of(read(TEXT)))
    with pytest.warns(UserWarning, match="joint 0's speeds are 57.* times"):
        assert not speeds_agree(segments_of(read(as_text((TIME, Q, np.degrees(DQ), U)))))


def test_shuffled_rows_are_refused(read):
    order = np.random.default_rng(0).permutation(200).reshape(-1, 4) % 4 + TIME[::4, None] * 100
    with pytest.raises(ValueError, match=r"line \d+: time runs back"):
        segments_of(read(as_text((order.ravel() / 100, Q, DQ, U))))


def test_size_limits(read, monkeypatch):
    monkeypatch.setattr(csv_table, "MAX_ROWS", 100)
    with pytest.raises(ValueError, match="line 102: over the limit of 100 rows"):
        read(TEXT)
    monkeypatch.setattr(csv_table, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="over the limit of 0 MiB"):
        read(TEXT)
