"""A table as people save it gives the same result as a clean one, or a message that names the cause."""

import csv
import datetime
import gzip
import os
import re
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsestream import SparseStreamError
from sparsestream_cli._files.options import Reading
from sparsestream_cli._files.recording import read_recording
from sparsestream_cli._files.tables import text as text_module
from sparsestream_cli._files.tables.table import read_table

NAN = np.nan
WIDE = """time,Küche,hall,roof
2024-03-11 10:00:00,20.51,19.25,1012.5
2024-03-12 10:00:00,,19.5,1013.25
2024-03-13 10:00:00,20.75,,-1.5
2024-03-15 10:00:00,20.9,19.75,
"""
READINGS = [[20.51, 19.25, 1012.5], [NAN, 19.5, 1013.25], [20.75, NAN, -1.5], [20.9, 19.75, NAN]]
LONG = "time,node,value\n0,a,1.5\n0,b,2.5\n1,b,\n3,a,1.75\n3,b,2.25\n"
INTEL = [
    f"2004-03-06 22:{epoch // 2:02}:{mote:02}.5 {900 + epoch} {mote} 2{mote}.5 40.1 {'' if mote == 2 else 48.7} 2.6"
    for mote in (1, 2, 3)
    for epoch in range(110)
    if (mote, epoch) != (3, 5)
]


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, Reading(**options))

    return read


@pytest.fixture
def written(tmp_path):
    """The table's output, with 7 in every gap."""

    def written(table):
        table.write(tmp_path / "out.csv", [np.full(each.readings.shape, 7.0) for each in table.quantities], True)
        return (tmp_path / "out.csv").read_text("utf-8")

    return written


def european(text):
    return text.replace(",", ";").replace(".", ",")


def dated(spelling):
    return re.sub(r"2024-03-(\d\d)", spelling, WIDE)


SAVED = {
    "bom": WIDE.encode("utf-8-sig"),
    "utf-16 with tabs": WIDE.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": WIDE.encode("utf-16-le"),
    "cp1252": WIDE.encode("cp1252"),
    "decomposed accents": WIDE.replace("ü", "u\u0308"),
    "windows line ends": WIDE.replace("\n", "\r\n"),
    "mac line ends": WIDE.replace("\n", "\r"),
    "decimal commas": european(WIDE),
    "thousands points": european(WIDE).replace("101", "1.01"),
    "thousands commas": re.sub(r"1(01[\d.]+)", r'"1,\1"', WIDE),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', WIDE),
    "spaces after commas": WIDE.replace(",", ", "),
    "pipes": WIDE.replace(",", "|"),
    "aligned with blanks": re.sub(r",(?=[,\n])", ",NaN", WIDE).replace(",", "   "),
    "sep line": "sep=;\n" + WIDE.replace(",", ";"),
    "title": "Greenhouse, spring\n\n" + WIDE,
    "padded title": "Greenhouse,,,\nExported,2024-04-01,,\n,,,\n" + WIDE,
    "commented header": "# " + WIDE,
    "groups": ",inside,,outside\n" + WIDE,
    "units": WIDE.replace("roof\n", "roof\n,°C,°C,hPa\n"),
    "total": WIDE + "Total,62.16,58.5,2024.25\n",
    "a trailer": WIDE + "EOF\n",
    "a count of rows": WIDE + "\nRows,4\n(end of export)\n",
    "sentinels": WIDE.replace(",,", ",-999,").replace(",\n", ",-9999.0\n"),
    "words for gaps": WIDE.replace(",,", ",unavailable,").replace(",\n", ",unknown\n"),
    "a table of settings": "lat,lon,height,offset,zone\n10.5,20.5,300,0,GMT\n\n" + WIDE,
    "a list of settings": "Version,2\nSamples,4,4,4\nDelta,0.5,0.5,0.5\nEnd of header\n" + WIDE,
    "empty rows": WIDE.replace("\n", "\n\n,,,\n  \n"),
    "header again": WIDE.replace("2024-03-13", "time,Küche,hall,roof\n2024-03-13"),
    "trailing separators": WIDE.replace("\n", ",\n"),
    "short last row": WIDE.removesuffix(",\n"),
    "n/a": WIDE.replace(",,", ",N/A,").replace(",\n", ",#DIV/0!\n"),
    "minus sign": WIDE.replace("-1.5", "−1.5"),
    "exponents": WIDE.replace("20.51", "2.051E+01"),
    "day first": dated(r"\1/03/2024"),
    "month first": dated(r"3/\1/24"),
    "dotted dates": dated(r"\1.03.2024"),
    "month names": dated(r"\1 Mar 2024"),
    "ctime": dated(r"Mon Mar \1").replace(":00,", ":00 2024,"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_way_of_saving_changes_nothing(read, written, content):
    table = read(content)
    np.testing.assert_array_equal(table.quantities[0].readings, READINGS)
    assert table.timeline.seqs.tolist() == [0, 1, 2, 4]
    assert written(table) == re.sub(r",(?=[,\n])", ",7", WIDE)


def test_a_gzipped_table_is_read(read):
    np.testing.assert_array_equal(read(gzip.compress(WIDE.encode()), "t.csv.gz").quantities[0].readings, READINGS)


@pytest.mark.parametrize(
    ("content", "header", "first"),
    [
        ("a,b\n1.5,2\n,3\n", ["a", "b"], [1.5, 2]),
        ("1.5,2\n,3\n", None, [1.5, 2]),
        ("1,2,3\n1.5,2.5,3.5\n,3.5,1.5\n", ["1", "2", "3"], [1.5, 2.5, 3.5]),
        ("epoch,1,2\n10,1.5,2\n11,,3\n", ["epoch", "1", "2"], [1.5, 2]),
        (",a,b\n0,1.5,2\n1,,3\n2,1,1\n3,1,1\n", ["", "a", "b"], [1.5, 2]),
        ("a,b,t\n1,1,2\n1.5,2,1\n", ["a", "b", "t"], [1.5, 2]),
        ("date,time,a\n2024-01-02,00:00,1\n2024-01-01,23:59,1.5\n", ["date", "time", "a"], [1.5]),
        ("clock a\n23:59 1.5\n00:00 1\n", ["clock", "a"], [1.5]),
        ("t,a,remark\n0,1.5,door open\n1,2,\n", ["t", "a", "remark"], [1.5]),
        ("1710406800,4,1.5\n1710406861,1,2.5\n1710406861,4,3.5\n1710406980,1,1.1\n", None, [NAN, 1.5]),
        (
            "id,time,sensor_name,value\n1,0,a,1.5\n2,0,b,2\n3,1,a,1\n4,1,b,1\n",
            ["id", "time", "sensor_name", "value"],
            [1.5, 2],
        ),
        ("t,who,v\n" + "".join(f"{t},{'ab'[t % 2]},1.5\n" for t in range(6)), ["t", "who", "v"], [1.5, NAN]),
        ("a b\n1 1.5 2\n2 1 1\n3 1 1\n4 1 1\n", ["", "a", "b"], [1.5, 2]),
        (
            "TOA5,x,y,z\nTIMESTAMP,RECORD,a\n" + "".join(f"2024-01-0{t},{t},1.5\n" for t in range(1, 6)),
            ["TIMESTAMP", "RECORD", "a"],
            [1.5],
        ),
        (",0,1\n0,1.5,2\n1,,3\n2,1,1\n3,1,1\n", ["", "0", "1"], [1.5, 2]),
        (",0\n0,1.5\n1,\n2,1\n3,1\n", ["", "0"], [1.5]),
        (",0,1\n1.5,2,3\n,2,3\n", None, [NAN, 0, 1]),
        ("time,0.5,1.0\n2024-01-01,1.5,2\n2024-01-02,1,\n", ["time", "0.5", "1.0"], [1.5, 2]),
        ("t,a\n2,1\n0,1.5\n3,1\n1,1\n", ["t", "a"], [1.5]),
        ("t,who,v\n0,a,1.5\n1,a,1\n0,b,2\n1,b,1\n", ["t", "who", "v"], [1.5, 2]),
        ("t (s),a\n2,1\n0,1.5\n7,1\n", ["t (s)", "a"], [1.5]),
        ("T,time\n1.5,0\n1.25,1\n", ["T", "time"], [1.5]),
        ("level\n1,5\n2,25\n", ["level"], [1.5]),
        ("a;b\n1,500;2,000\n1,250;3,000\n", ["a", "b"], [1.5, 2]),
        ("0 a 1.5\n0 b 2\n1 a 1\n1 b 1\n2 a 1\n2 b 1\n".replace(" ", "\t"), None, [1.5, 2]),
        ("when,who,what\n0,1,1.5\n0,2,2.0\n1,1,1.1\n1,2,1.2\n2,1,1.3\n2,2,1.4\n", ["when", "who", "what"], [1.5, 2]),
    ],
)
def test_the_layout_is_found(read, content, header, first):
    table = read(content)
    assert table.header == header
    np.testing.assert_array_equal(table.quantities[0].readings[0], first)


def beside(name, cells, dates=False):
    """A table of one more column than the sensor `a`, and perhaps its dates."""
    rows = [f"{cell},{f'2024-01-{k + 1:02},' * dates}{k % 3}.5" for k, cell in enumerate(cells)]
    return "\n".join([f"{name},{'time,' * dates}a", *rows])


COUNTERS = {
    "logged_at": [1709251200124024, 1709251201123497, 1709251202124374, 1709251204123724],
    "when": [1709251201, 1709251801, 1709252407, 1709253601],
    "Elapsed": [0.006, 0.106, 0.204, 0.41],
    "time_min_elapsed": [0, 10, 20, 40],
    "Year": [1999, 1997, 1996, 1995],
    "Unnamed: 0": [0, 1, 2, 4],
    "": [4, 1, 0, 2],
    "id": [0, 1, 2, 4],
}


@pytest.mark.parametrize("name", COUNTERS)
def test_a_count_of_time_or_rows_is_no_sensor(read, caplog, name):
    alone, dated = (read(beside(name, COUNTERS[name], dates)) for dates in (False, True))
    assert alone.quantities[0].readings.shape == dated.quantities[0].readings.shape == (4, 1)
    assert alone.timeline.seqs.tolist() == [0, 1, 2, 4]
    assert re.search(f"(?s)time from '{name or 'column 1'}'.*and not '{name or 'column 1'}'", caplog.text)


@pytest.mark.parametrize("name", ["T", "T (C)", "response_time", "NO"])
@pytest.mark.parametrize("cells", [[19.5, 18.25, 18.75, 19.0], [19, NAN, 18, 19]])
def test_a_sensor_with_a_name_like_a_counter_stays_one(read, name, cells):
    np.testing.assert_array_equal(read(beside(name, cells)).quantities[0].readings[:, 0], cells)


def test_a_first_column_that_only_rises_is_said_to_be_a_node(read, caplog):
    assert read(beside("kWh", np.arange(20) ** 2)).quantities[0].readings.shape == (20, 2)
    assert "time from the order of the rows (--time-column)" in caplog.text
    assert "readings from 'kWh', 'a'" in caplog.text


@pytest.mark.parametrize("name", ["a_flag", "QC", "a status", "qa", "a.ok", "Flag2"])
def test_a_flag_passes_through_unless_it_is_asked_for(read, written, name):
    content = f"time,a,{name}\n0,1.5,0\n1,,\n2,2.5,3\n"
    assert written(read(content)) == content.replace("1,,", "1,7,")
    assert read(content, value_column=["a", name]).quantities[0].readings.shape == (3, 2)


@pytest.mark.parametrize("header", ["door,door_back", "air_quality,b", "n1,n10"])
def test_small_counts_and_qualities_are_readings(read, header):
    content = f"time,{header}\n0,{'1.5' if 'air' in header else 1},0\n1,,\n2,2,3\n"
    assert read(content).quantities[0].readings.shape == (3, 2)


@pytest.mark.parametrize("labels", [[140, 141, 143, 150], ["w", "x", "y", "z"]])
def test_the_row_names_of_r_need_no_header(read, labels):
    rows = (f'"{label}","2020-01-0{k + 1}",{k}.5,2.5' for k, label in enumerate(labels))
    table = read("\n".join(['"date","a","b"', *rows]))
    assert (table.header, table.quantities[0].readings[1].tolist()) == (["", "date", "a", "b"], [1.5, 2.5])


def test_only_nines_that_stand_apart_are_gaps_and_a_flag_keeps_them(read, caplog):
    content = "t,hPa,a,b\n" + "".join(
        f"{t},{997 + t},{99.9 if t == 4 else t},{-200 if t < 3 else t}\n" for t in range(9)
    )
    assert np.argwhere(np.isnan(read(content).quantities[0].readings)).tolist() == [[4, 1]]
    assert re.search("(?s)1 cell.s. of 99.9 are taken as gaps.*-200 recurs", caplog.text)
    assert not np.isnan(read(content, missing=["none"]).quantities[0].readings).any()


def test_times_are_kept_as_they_are_however_uneven(read):
    line = read("date,a\n202001312300,1\n202002010000,2\n202002010100,3\n202002010230,4\n").timeline
    assert (np.diff(line.times).tolist(), line.step) == ([3600, 3600, 5400], 3600)


def test_a_zones_name_keeps_the_repeated_hour_apart(read, written):
    times = "02:00:00 CEST", "02:30:00 CEST", "02:00:00 CET", "03:00:00 CET"
    content = "time,node,value\n" + "".join(f"2024-10-27 {time},{node},1.5\n" for time in times for node in "ab")
    assert read(content).timeline.seqs.tolist() == [0, 1, 2, 4]
    assert written(read(content)) == content


SPREAD = {
    "#YY,MM,DD,hh,mm": "{0:%Y,%m,%d,%H,%M}",
    "yr,mo,dy,hr,min,sec": "{0:%y,%m,%d,%H,%M,%S}",
    "Day,Month,Year,Time": "{0:%d,%m,%Y,%H:%M}",
    "year,doy,hhmm": "{0:%Y,%j,%H%M}",
    "date,hour": "{0:%Y-%m-%d,%H}",
    "Date,Hour": "{0:%Y%m%d,%H}",
    "YYYYMMDD,HH": "{1:%Y%m%d},{2}",
    "Year,Month,Day,h,m,s": "{0:%Y,%b,%d,%H,%M,%S}",
    "Date,Time": "{0:%d/%m/%Y,%H.%M.%S}",
    "date,clock": "{0:%Y%m%d,%H:%M}",
    "Date,Hour Ending": "{1:%d/%m/%Y},{2}",
    "day,clock": "{1:%d.%m.%Y},{2}:00",
    "timestamp": "{1:%Y-%m-%d}T{2:02}:00:00Z",
    "started,at": "2023-12-01 00:00,{0}",
}


@pytest.mark.parametrize("names", SPREAD)
def test_a_time_is_the_same_however_it_is_spread_or_spelt(read, written, names):
    hour = datetime.timedelta(hours=1)
    times = [datetime.datetime(2023, 12, 31, 22) + k * hour for k in (4, 2, 1, 0)]
    rows = [f"{SPREAD[names].format(time, time - hour, (time - hour).hour + 1)},{k}.5" for k, time in enumerate(times)]
    table = read("\n".join([f"{names},a", *rows]))
    for each in table, read(written(table)):
        assert each.timeline.times.tolist() == [time.replace(tzinfo=datetime.UTC).timestamp() for time in times[::-1]]
        assert each.quantities[0].readings.tolist() == [[3.5], [2.5], [1.5], [0.5]]


def test_a_time_too_coarse_for_its_rows_is_pointed_out(read, caplog):
    read("date,shift,a\n" + "".join(f"2024-01-0{1 + k // 3},{k}.25,1.5\n" for k in range(6)))
    assert "most rows share their time" in caplog.text


def test_names_that_barely_differ_are_pointed_out(read, caplog):
    assert read(LONG.replace("3,a", "3,A")).quantities[0].labels == ["A", "a", "b"]
    assert "['A', 'a'] are taken as different nodes" in caplog.text


def test_rain_and_a_days_lowest_are_no_parts_of_the_time(read):
    table = read("year,month,day,min,mm\n2024,1,1,3,0\n2024,1,2,4,12\n")
    assert table.quantities[0].readings.tolist() == [[3, 0], [4, 12]]


@pytest.mark.parametrize("hosts", ["a", "ab"])
def test_influxdbs_export_has_its_time_after_the_querys_bounds(read, hosts):
    top = "#group,false,false,true,true,false,false,true\n#default,mean,,,,,,\n"
    top += ",result,table,_start,_stop,_time,_value,host\n"
    row = ",,{0},2024-01-01T00:00:00Z,2024-01-02T00:00:00Z,2024-01-01T00:0{1}:00Z,{1}.{0}5,{2}\n"
    table = read("\n".join(top + "".join(row.format(n, k, host) for k in range(4)) for n, host in enumerate(hosts)))
    assert table.timeline.step == 60
    assert table.quantities[0].readings[3].tolist() == [3.05, 3.15][: len(hosts)]


@pytest.mark.parametrize(
    "top",
    [
        "t,a,b,Start,Increment\nSequence,Volt,Volt,-2e-3,1e-4\n",
        "rate,gain,offset\n1000,0.5,2\n\nt,a,b\n",
        "Model,Q1,rev B\nSample rate,1e6,Hz\nt,a,b\ns,V,V\n",
        "".join(f"key{k},{k}\n" for k in range(120)) + "t,a,b\n",
    ],
)
def test_settings_above_the_table_are_skipped(read, caplog, top):
    [quantity] = read(top + "".join(f"{t},{t}.5,2.5\n" for t in range(200))).quantities
    assert (quantity.labels, quantity.readings[0].tolist(), len(quantity.readings)) == (["a", "b"], [0.5, 2.5], 200)
    assert "skipped" in caplog.text


def test_words_among_the_first_readings_are_no_header(read):
    with pytest.raises(SparseStreamError, match="line 3"):
        read("t,a\n0,1.5\nsensor,restarted\n" + "".join(f"{t},2.5\n" for t in range(1, 9)))


@pytest.mark.parametrize("packed", [bytes, gzip.compress])
def test_a_pipe_is_read_whole(packed):
    out, into = os.pipe()
    with os.fdopen(into, "wb") as file:
        file.write(packed(("t,a\n" + "".join(f"{t},{t}.5\n" for t in range(1000))).encode()))
    with os.fdopen(out):
        table = read_recording(Path(f"/dev/fd/{out}"), Reading()).table
    assert table.quantities[0].readings[:, 0].tolist() == [t + 0.5 for t in range(1000)]


def test_a_lone_column_keeps_its_quoted_gaps_and_reports_blank_lines(read, caplog):
    np.testing.assert_array_equal(read('a\n1.5\n""\n2\n""\n\n').quantities[0].readings[:, 0], [1.5, NAN, 2, NAN])
    assert "skipped" not in caplog.text
    assert read("a\n\n1.5\n\n2\n\n1\n\n").quantities[0].readings[:, 0].tolist() == [1.5, 2, 1]
    assert "skipped 2 empty row(s)" in caplog.text


def test_a_filled_value_is_as_precise_as_its_column(read, tmp_path):
    table = read("a,b\n10000000.0625,1.5\nNaN,NaN\n")
    table.write(tmp_path / "out.csv", [np.full((2, 2), [1e7 + 1 / 3, 1 / 3])], True)
    assert (tmp_path / "out.csv").read_text().endswith("\n10000000.3333,0.33333333\n")


def test_dates_with_no_separators_are_days(read):
    assert read("date,a\n20200130,1\n20200131,2\n20200201,3\n20200203,4\n").timeline.seqs.tolist() == [0, 1, 2, 4]


def test_compact_timestamps_keep_their_time_of_day(read, written):
    assert "2024-01-01 12:30:00,2" in written(read("time,a\n20240101T120000,1\n20240101T123000,2\n"))


def test_a_long_table_gains_the_rows_that_it_lacked(read, written):
    table = read(LONG)
    np.testing.assert_array_equal(table.quantities[0].readings, [[1.5, 2.5], [NAN, NAN], [1.75, 2.25]])
    assert table.timeline.seqs.tolist() == [0, 1, 3]
    assert written(table) == LONG.replace("1,b,\n", "1,a,7\n1,b,7\n")


def test_a_step_gathers_readings_into_frames(read):
    table = read("time,node,value\n0.1,a,1\n0.4,b,2\n0.6,a,2\n1.2,a,3\n", step=1)
    np.testing.assert_array_equal(table.quantities[0].readings, [[1.5, 2], [3, NAN]])


def test_the_intel_format_keeps_its_empty_fields_and_drops_a_garbled_mote(read, written, caplog):
    table = read("\n".join([*INTEL, "2004-03-05 08:29:04.5 18 65407 294.2   0.01"]), "data.txt")
    temperature, _, light, voltage = (each.readings for each in table.quantities)
    assert (temperature.shape, voltage[0].tolist()) == ((110, 3), [2.6] * 3)
    assert np.isnan(light[:, 1]).all()
    assert np.argwhere(np.isnan(temperature)).tolist() == [[5, 2]]
    assert written(table).splitlines()[226].endswith(",905,3,7,7,7,7")
    assert "65407" in caplog.text


def test_empty_rows_are_frames_where_nodes_seldom_report(read):
    values = np.where(np.random.default_rng(0).random((200, 6)) < 0.2, "1.5", "")
    values[[0, -1]] = "2.5"
    assert len(read("\n".join(map(",".join, values))).timeline.seqs) == 200


def test_text_is_never_written_as_a_formula(read, written):
    table = read('time,=A1,@b,note\n0,1,-2,+cmd\n1,1,,"-x|y"\n')
    assert written(table) == "time,'=A1,'@b,note\n0,1,-2,'+cmd\n1,1,7,'-x|y\n"


@pytest.mark.parametrize(
    ("content", "words", "option"),
    [
        ("t,a\n01/02/24 10:00,1\n01/02/24 11:00,2\n02/02/24 10:00,1\n", "--dates", {"dates": "day-first"}),
        ('a,b\n"1,234",5\n"2,345",6\n', "--decimal", {"decimal": "comma"}),
        ("1,5\n2,25\n", "--decimal comma", {"decimal": "comma"}),
        ("a,b\n1,2\n2,ERR\n3,4\n", "line 3, 'b'.*'ERR'.*--missing", {"missing": ["ERR"]}),
        ("t,v\n0,1\n0,2.5\n1,3\n1,4\n", "--node-column none", {"node_column": "none"}),
        ("node,v\na,1\nb,2\na,2\n", "--time-column", {"node_column": "none"}),
        (b"\xff\xfea\x00\n\x001\x00\x00\xd8", "--encoding", None),
        ("t,node,what,value\n0,a,temp,1\n0,a,rh,9\n1,a,temp,1\n1,a,rh,9\n", "'what' tells apart", None),
        ("month,day,a\n1,30,1.5\n1,31,2.5\n", "the time in one column", {"time_column": "day"}),
        ("date,time,a\n2024-01-01,0,1.5\n2024-01-01,1,2.5\n", "the time in one column", {"time_column": "time"}),
        ("date,time,a\n20240101,0,1.5\n20240101,1,2.5\n", "the time in one column", {"time_column": "time"}),
        ("hh,mm,a\n1,30,1.5\n1,31,2.5\n", "the time in one column", {"time_column": "mm"}),
        ("2024,1,30,1.5\n2024,1,31,2.5\n", "Name them year", {"time_column": "3"}),
        ("year,month,day,a\n2023,2,28,1.5\n2023,2,29,2.5\n", "line 3: expected a date", None),
        ("date,hour,a\n2024-01-01,0,1.5\n2024-01-01,25,2.5\n", "line 3.*0 to 24", None),
        (b"PAR1" + bytes(range(256)), "a Parquet file", None),
        ("when,0.5,1.0\n2024-01-01,1.5,2\n2024-01-02,1,\n", "line 1.*--header", {"header": True}),
        ("time,node,v\n" + "1 1 2024 at 10,a,1.5\n1 1 2024 at 10,b,2\n" * 2, "a time column beside 'node'", None),
        ("a,b\n1,2\n3,4,5\n", "line 3: expected 2 cells", None),
        ("a  b  c\n1  2  3\n4  6\n1  2  3\n", "line 3.*NaN", None),
        ('a,b\n1,"2\n' + "3,4\n" * 9, "quote", None),
        ("t,a\n2024-01-01,1\nsoon,2\n2024-01-03,1\n", "line 3.*'soon'", None),
        ("a,b\n1,1e999\n", "line 2", None),
        ("", "an empty file", None),
        ("a,b\n", "only a header", None),
        (bytes(range(256)) * 4, "another kind of file", None),
        (b"PK\x03\x04 cut short", "xlsx", None),
    ],
)
def test_a_refusal_names_the_cause_and_the_option_settles_it(read, content, words, option):
    with pytest.raises(SparseStreamError, match=words):
        read(content)
    assert option is None or len(read(content, **option).timeline.seqs) > 1


def test_a_guessed_encoding_is_reported_and_can_be_named(read, caplog):
    content = "время,температура в теплице\n0,1\n1,2\n".encode("cp1251")
    assert read(content, encoding="cp1251").header == read(content).header == ["время", "температура в теплице"]
    assert "--encoding" in caplog.text


def test_a_file_past_the_limit_is_refused_even_when_zipped(read, monkeypatch):
    monkeypatch.setattr(text_module, "MOST_BYTES", 1000)
    with pytest.raises(SparseStreamError, match="limit of 1,000 bytes"):
        read(gzip.compress(b"1,2\n" * 1000), "t.gz")


def test_a_workbook_gives_its_sheet_of_numbers(tmp_path, written):
    book = openpyxl.Workbook()
    book.active.append(["Some notes"])
    sheet = book.create_sheet("data")
    header, *rows = csv.reader(WIDE.splitlines())
    for row in [["A title"], [], header, *rows]:
        typed = (
            [datetime.datetime.fromisoformat(row[0]), *(float(x) if x else None for x in row[1:])]
            if row in rows
            else row
        )
        sheet.append([None, *typed])
    book.save(path := tmp_path / "t.xlsx")
    assert written(read_table(path, Reading())) == re.sub(r",(?=[,\n])", ",7", WIDE)
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(SparseStreamError, match="--sheet"):
        read_table(path, Reading())
    assert len(read_table(path, Reading(sheet="data")).timeline.seqs) == 4


CELLS = ["", "1", "2", "2.5", "1,234", "time", "node", "a", "2024-01-31", "01/02/2024", "10:00", "NaN", '"', "Total"]


@given(st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=6), st.sampled_from(",; \t"))
def test_any_jumble_is_read_or_refused(tmp_path_factory, rows, separator):
    path = tmp_path_factory.getbasetemp() / "jumble.csv"
    path.write_text("\n".join(map(separator.join, rows)))
    try:
        table = read_table(path, Reading())
    except SparseStreamError as error:
        assert "jumble.csv" in error.message  # noqa: PT017
    else:
        assert (np.diff(table.timeline.seqs) > 0).all()
        assert len(table.quantities[0].readings) == len(table.timeline.seqs)
