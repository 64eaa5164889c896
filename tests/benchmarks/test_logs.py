"""Logs as people save them."""

import datetime
import re
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import changed
from support.logs import as_text

from arm_envs import Arm
from benchmarks.identification.reading import csv_table
from benchmarks.identification.reading.log import Layout, read_log
from benchmarks.identification.reading.segments import segments_of, speeds_agree

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ARM = Arm([0.4, 0.3], 1.0, 2000)
TIME = np.arange(200) / 100
PHASE = 3 * TIME[:, None] + [0.5, 2]
Q, DQ, U = np.sin(PHASE), 3 * np.cos(PHASE), 1500 * np.cos(2 * PHASE)
TEXT = as_text((TIME, Q, DQ, U))
HEADER, BODY = TEXT.split("\n", 1)
LOST = "A message was lost!!!\n\ttotal count change:1\n\ttotal count: 1---\n"
GERMAN = TEXT.replace(",", ";").replace(".", ",")


def each_cell(change, text=TEXT):
    return re.sub(r"[^,\n]+", lambda cell: change(cell[0]), text)


def with_line(number, line):
    lines = TEXT.split("\n")
    return "\n".join([*lines[: number - 1], line, *lines[number:]])


def with_times(write):
    return HEADER + "\n" + re.sub(r"(?m)^[^,\n]+", lambda cell: write(float(cell[0])), BODY)


def with_first(name, value):
    return f"{name},{HEADER}\n" + re.sub(r"(?m)^(?=.)", f"{value},", BODY)


def split_stamp(time, layout="{},{}"):
    return layout.format(*divmod(1_734_000_000_300_000_000 + round(1e9 * time), 10**9))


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
    "remarks": TEXT.replace("\n1.0", f"\n{LOST}1.0").replace("u1\n", f"u1\n{LOST}"),
    "PlotJuggler's old time": "__" + TEXT,
    "footer": TEXT + "End of log\n",
    "other columns": f",mode,{HEADER}\n" + re.sub(r"(?m)^(?=.)", '7,"on, hot",', BODY),
    "row of units": f"{HEADER}\ns,rad,rad,rad/s,rad/s,N·m,Nm\n{BODY}",
    "units": "Time (ms),q0 [°],q1 [deg],dq0 [rpm],dq1 [rpm],u0 [mNm],u1 [mNm]\n"
    + as_text((1e3 * TIME, np.degrees(Q), DQ * 30 / np.pi, 1e3 * U)).split("\n", 1)[1],
    "epoch": with_times(lambda t: f"{1.7e9 + t:.3f}"),
    "time of day": with_times(lambda t: f"14:03:{t:06.3f}"),
    "MATLAB's header": "%" + TEXT,
    "a Driver's": with_first("format", 2),
    "rostopic": with_times(lambda t: f"{round(1e9 * (t + 12))},7").replace(
        "time", "%time,field.seq"
    ),
    "dates": with_times(lambda t: str(MIDNIGHT + datetime.timedelta(seconds=t))),
}


@pytest.mark.parametrize("save", SAVES)
def test_every_save_reads_the_same(save, read):
    log = read(SAVES[save])
    assert_allclose(np.c_[log.time, log.q, log.dq, log.u], np.c_[TIME, Q, DQ, U], atol=1e-6)


NUMBERS = {"time": 0, "angles": [1, 2], "speeds": ["3", "4"], "torques": [5, 6]}
AFTER_TWO = {"time": 0, "angles": [2, 3], "speeds": [4, 5], "torques": [6, 7]}
STAMPED = with_times(split_stamp)
AMPS = as_text((TIME, Q, DQ, U / [12, -9]))
WITH_OPTIONS = {
    "no header": (BODY, NUMBERS),
    "no header, but a title": ("Run 3, at noon\n# 1,2,3,4,5,6,7\n\n" + BODY, NUMBERS),
    "no header, and decimal commas": (GERMAN.split("\n", 1)[1], NUMBERS),
    "no header, and spaces": (BODY.replace(",", "  "), NUMBERS),
    "no header, and a counter": (with_times(lambda t: f"{t},17").split("\n", 1)[1], AFTER_TWO),
    "numbers under titles with units": (SAVES["units"], NUMBERS),
    "numbers under a row of units": (SAVES["row of units"], NUMBERS),
    "numbers as names": (with_first("", 7).replace(HEADER, "0,1,2,3,4,5,6"), NUMBERS),
    "numbers under titles from q1": (TEXT.replace("q1", "q2").replace("q0", "q1"), NUMBERS),
    "numbers and names": (TEXT, {"angles": [1, "q1"]}),
    "%time": (SAVES["rostopic"], {"time": "%time"}),
    "ROS 1 stamp": (STAMPED.replace("time", "secs,nsecs"), {"time": "secs"}),
    "ROS 2 stamp": (
        with_times(lambda t: split_stamp(t, "5,{1},{0}")).replace(
            "time", "/a/stamp/nanosec,/b/stamp/nanosec,/b/stamp/sec"
        ),
        {"time": "/b/stamp/sec"},
    ),
    "ros2 topic echo": (
        with_times(lambda t: split_stamp(t, "{},{},,hip,knee")).split("\n", 1)[1],
        {"time": 0, "angles": [5, 6], "speeds": [7, 8], "torques": [9, 10]},
    ),
    "amps": (AMPS.replace("u0", "u0 [A]"), {"torque_scale": [12, -9]}),
    "one scale": (as_text((TIME, Q, DQ, U / 4)), {"torque_scale": 4}),
    "a present torque": (TEXT.replace(",u", ",current_tau"), {"torques": ["current_tau0", 6]}),
}


@pytest.mark.parametrize("save", WITH_OPTIONS)
def test_every_tools_save_reads_the_same(save, read):
    content, options = WITH_OPTIONS[save]
    log = read(content, **options)
    assert_allclose(np.c_[log.time, log.q, log.dq, log.u], np.c_[TIME, Q, DQ, U], atol=1e-5)


@pytest.mark.parametrize("name", ["actual_current_0", "motorCurrent", "i0", "Iq_1", "hip_amps"])
def test_a_current_is_never_taken_for_a_torque(name, read):
    for options in ({"torques": [name, "u1"]}, NUMBERS):
        with pytest.raises(ValueError, match=f"{name} is named like a current.*--torque-scale"):
            read(TEXT.replace("u0", name), **options)


def test_a_column_that_is_not_there_is_refused(read):
    with pytest.raises(ValueError, match=r"no column 7\. They are numbered from 0 to 6"):
        read(BODY, **NUMBERS | {"torques": [6, 7]})
    with pytest.raises(ValueError, match=r"no column is named u0, u1.* numbers from 0"):
        read(BODY, time=0, angles=[1, 2])
    with pytest.raises(ValueError, match="column 1 is given twice"):
        read(TEXT, angles=["q0", 1])


def topics(torque_times):
    """As PlotJuggler exports them: a row for each message, with another topic's among them."""
    rows = [(t, f"{q[0]},{q[1]},,,") for t, q in zip(TIME, Q, strict=True)]
    rows += [(t, f",,{100 * t},-3,") for t in torque_times] + [(t + 0.003, ",,,,1") for t in TIME]
    return "time,q0,q1,u0,u1,/other\n" + "".join(f"{t:.6f},{row}\n" for t, row in sorted(rows))


@pytest.mark.parametrize("step", [0.001, 0.01, 0.04])
def test_topics_on_their_own_rows_are_joined_at_the_angles_times(step, read):
    sent = np.arange(-0.0098, 2.1, step)
    log = read(topics(sent))
    assert_allclose(np.c_[log.time, log.q], np.c_[TIME, Q][:-1], atol=1e-9)
    instants = log.time[:, None] + np.arange(0.00005, 0.01, 0.0001)
    acting = 100 * sent[np.searchsorted(sent, instants) - 1]
    assert_allclose(log.u, np.c_[acting.mean(axis=1), np.full(len(acting), -3)], atol=1e-6)


def test_a_topics_silence_becomes_a_gap(read):
    with pytest.warns(UserWarning, match=r"u0 has no finite value\. Rows like it are left out: 5"):
        log = read(topics(TIME[(TIME < 1) | (TIME > 1.5)] + 0.001))
    assert len(segments_of(log)) == 2 and not np.any((log.time > 1) & (log.time < 1.49))


REFUSALS = {
    "is empty": "\n\n",
    "is a workbook": b"PK\x03\x04...",
    "no rows under the header on line 1": HEADER,
    "line 2: no column is named q0.* 'time, angle, q1": "Title\n" + TEXT.replace("q0", "angle", 1),
    "line 1: 2 columns are named q1": TEXT.replace("dq1", "q1"),
    "line 1: there is a column q2": TEXT.replace("dq1", "q2"),
    "line 1: u0 is in 'A'.*--torque-scale": TEXT.replace("u0", "u0 [A]"),
    "line 2 has 14 cells.*semicolons": TEXT.replace(".", ","),
    "line 9: 'x' under q1 is not a number": with_line(9, "0.07,0,x,0,0,0,0"),
    "line 9: 'time' under time": with_line(9, "time,q1,q0,dq1,dq0,u1,u0"),
    "line 9: '0,5' under q0 .* decimal mark": with_line(9, '0.07,"0,5",0,0,0,0,0'),
    "line 9: a value is beyond": with_line(9, "0.07,0,1e30,0,0,0,0"),
    "line 2: the comma in 1,250 may mark": HEADER.replace(",", ";") + "\n0;1;1;1;1;1,250;1\n",
    "line 3: the rows are 10 s apart.*--time-unit ms": as_text((1000 * TIME, Q, DQ, U)),
    "line 3: the rows are 1e\\+07 s apart.*--time-unit ns": as_text((1e9 * TIME, Q, DQ, U)),
    "line 102: the rows are 1 s apart.*nanosec": as_text((TIME // 1, Q, DQ, U)),
    "has format 3, and this arm-envs reads up to 2": with_first("format", 3),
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
    with pytest.raises(ValueError, match=r"over the limit of .* 100 rows"):
        read(TEXT + BODY)
    monkeypatch.setattr(csv_table, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="over the limit of 0 MiB"):
        read(TEXT)


def test_a_small_log_takes_little_memory(read):
    tracemalloc.start()
    read(TEXT)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


NAMED = changed(ARM, joint_names=["shoulder", "elbow"])
KINDS = ("position", "velocity", "effort")
BY_TITLE = {
    option: [f"field.{kind}{slot}" for slot in range(2)]
    for option, kind in zip(("angles", "speeds", "torques"), KINDS, strict=True)
}


def joint_states(*orders, header=True):
    """Rows that take turns in listing these joints, each with a gripper's own message before it."""
    rows = []
    for row, time in enumerate(TIME):
        names = orders[row % len(orders)]
        slots = [0 if "shoulder" in name else 1 if "elbow" in name else 2 for name in names]
        values = [[*each[row], 0.04][slot] for each in (Q, DQ, U) for slot in slots]
        stamp = str(round(1e9 * (time + 12))) if header else split_stamp(time)
        rows.append(f"{stamp},base,jaw,0.1,0.2,0.3")
        rows.append(",".join([stamp, "base", *names, *map(str, values)]))
    lists = [f"field.{kind}{i}" for kind in ("name", *KINDS) for i in range(len(orders[0]))]
    titles = ",".join(["%time", "field.header.frame_id", *lists]) if header else ""
    return "\n".join([titles, *rows[:99], LOST, *rows[99:]])


def assert_is_the_motion(log):
    assert_allclose(np.c_[log.time, log.q, log.dq, log.u], np.c_[TIME, Q, DQ, U], atol=1e-5)


@pytest.mark.parametrize(
    "orders",
    [
        [["shoulder", "elbow"]],
        [["elbow", "shoulder"]],
        [["elbow", "finger", "shoulder"]],
        [["a_finger", "b_finger", "ur_elbow_joint", "ur_shoulder_joint"]],
        [["elbow", "shoulder", "a"], ["b", "shoulder", "elbow"]],
    ],
    ids=str,
)
def test_a_ros_log_is_read_by_its_joints_names(orders, read):
    text, count = joint_states(*orders), len(orders[0])
    assert_is_the_motion(read(text, NAMED, **BY_TITLE))
    assert_is_the_motion(read(text.replace("elbow", "Elbow"), NAMED, **BY_TITLE))
    assert_is_the_motion(read(text, NAMED, **{key: own[::-1] for key, own in BY_TITLE.items()}))
    numbers = {key: [3 + count * i, 4 + count * i] for i, key in enumerate(BY_TITLE, 1)}
    assert_is_the_motion(read(joint_states(*orders, header=False), NAMED, time=0, **numbers))


def test_names_in_titles_or_in_one_cell_are_followed(read):
    swapped = as_text((TIME, Q[:, ::-1], DQ[:, ::-1], U[:, ::-1]))
    titles = [f"/joint_states/{name}/{kind}" for kind in KINDS for name in ("elbow", "shoulder")]
    assert_is_the_motion(
        read(swapped.replace(HEADER, ",".join(["time", *titles])), NAMED, **NUMBERS)
    )
    listed = swapped.replace("\n", ",\"['elbow', 'shoulder']\"\n")
    assert_is_the_motion(read(f"{HEADER},name\n" + listed.split("\n", 1)[1], NAMED))


def test_names_that_cannot_be_followed_are_not_passed_over(read):
    for names in (["elbow", "waist"], ["l_elbow", "l_shoulder", "r_elbow", "r_shoulder"]):
        with pytest.raises(ValueError, match=r"log\.csv: it names the joints .* joint_names"):
            read(joint_states(names), NAMED, **BY_TITLE)
    with pytest.warns(UserWarning, match="list their joints otherwise are left out"):
        log = read(joint_states(["elbow", "shoulder"], ["elbow"]), NAMED, **BY_TITLE)
    assert_allclose(log.q, Q[::2])
    text = joint_states(["shoulder", "elbow"]).replace(",base,jaw,0.1,0.2,0.3", "")
    with pytest.warns(UserWarning, match="the arm hip, knee, so its columns are taken as given"):
        assert_is_the_motion(read(text, changed(ARM, joint_names=["hip", "knee"]), **BY_TITLE))
