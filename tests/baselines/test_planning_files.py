"""The cars file as people save it, and `v2g plan` when its advice is pasted."""

import json
import re
import shlex
from datetime import datetime, time

import openpyxl
import pandas as pd
import pytest

from agents.cli import main
from baselines import plan
from v2g_gym import InputError

SITE = {
    "timezone": "Europe/Oslo",
    "fleet": [{"cars": 3, "arrival": "18:00", "departure": "07:00", "energy_kwh": [8, 24]}],
    "prices": 0.2,
    "base_load": 10,
}
NOW = {"now": "2025-03-04 19:00", "slot_minutes": 60}
STEADY_KW = (0.875 - 0.35) * 60 / 12  # the middle of the usual ranges, for 12 hours


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(text, name="cars.csv"):
    with open(name, "wb") as file:  # noqa: PTH123
        file.write(text if isinstance(text, bytes) else text.encode())
    return name


def steady(cars, **site):
    return plan("steady_rate", site=SITE | site, cars=cars, **NOW)


@pytest.mark.parametrize(
    "text",
    [
        "Charger ID,State of charge (%),Departure time\n0,35,07:00",
        "Depot north\nExported 2025-03-04 19:00\n\ncharger|soc|departure\n0|0.35|7:00 a.m.\n",
        "Ladepunkt;Ladestand;Abfahrt\r0;0,35;05.03.2025 07:00\r".encode("utf-16"),
        "charger\tSoC\tLeaves\n\t%\t\n0\t35\t3/5/2025 7:00 AM\n",
        "charger,soc,Departure date,Departure time\n0,35 %,5 March 2025,07:00\n",
        "charger,soc,departure (UTC)\n0,35%,2025-03-05 6:00\n",
        "charger,Energy needed (Wh),departure\n0,31500,1741154400\n",
        "charger,soc,departure\nCharger 2,,\n0,35%,07:00\n1\ncharger,soc,departure\n",
        '[{"charger": 0, "soc": 0.35, "departure": "07:00"}]',
        '{"charger": 0, "soc": 0.35, "departure": "07:00"}',
        '{"charger": 1, "soc": null}\n{"charger": 0, "soc": "35%", "departure": "07:00"}',
    ],
    ids=lambda text: str(text[:40]),
)
def test_a_car_is_the_same_however_it_was_saved(text):
    assert steady(write(text)).power_kw.tolist() == pytest.approx([STEADY_KW, 0, 0], rel=1e-5)


@pytest.mark.parametrize("departure", [time(7), datetime(2025, 3, 5, 7)], ids=str)
def test_a_workbook_and_a_data_frame(departure):
    book, rows = openpyxl.Workbook(), [["charger", "soc", "departure"], [0, 0.35, departure]]
    for row in ["Made on", datetime(2025, 3, 4)], ["Rows", 1]:
        book.active.append(row)
    sheet = book.create_sheet("cars")
    for row in rows:
        sheet.append(row)
    book.save("cars.xlsx")
    for cars in ("cars.xlsx", pd.DataFrame(rows[1:], columns=rows[0])):
        assert steady(cars).power_kw[0] == pytest.approx(STEADY_KW, rel=1e-5)


@pytest.mark.parametrize("text", ["charger;soc;departure\n", "[]", '{"cars": []}'])
def test_an_empty_site(text):
    assert "no car is plugged in" in str(steady(write(text)))


def test_what_is_unused_free_or_assumed_is_named():
    text = "charger,Plate,soc,Range (km),capacity,departure\n0,A,35%,90,80,07:00\n2,,,,,\n"
    result = steady(write(text))
    assert 'not used: "Plate", "Range (km)"' in result.notes[0] and "free: 2" in result.notes[1]
    assert re.search(r"^0 +3.50 .* 80.0 +87.5%\*$", str(result), re.MULTILINE)
    assert json.loads(result.to_json())["assumed"] == {"0": ["target_soc"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of data"),
        ("0,35%,07:00\n", "no line of column names"),
        ("charger,soc,departure\n0,35%,07:00\n1,0,35,07:00\n", "line 3: has more fields"),
        ("charger,soc,departure\n0,35%,07:00\n1,50%,07:00\n2,low,07:00\n", "line 4.*not a number"),
        ("charger,soc,departure\n0,35%,07:00\n1,50%\n", "line 3.*'departure' is missing"),
        ("charger,soc,departure\n0,35%,2025-03-05\n", "departure must be a time"),
        ("charger,soc,departure (UTC)\n0,35%,06:00\n", "add its date"),
        ("charger,soc (%),departure\n0,0.35,07:00\n", 'unit = { soc = "fraction" }'),
        ("charger,soc,departure\n0,35,07:00\n1,0.5,07:00\n", "0 to 1 or in percent"),
        ("charger,Need (km),departure\n0,35,07:00\n", "no column was recognised as the soc"),
        ("charger,need,departure\n0,35%,07:00\n", "not in a unit of energy"),
        ("charger,soc,departure\nCP-1,35%,07:00\n", r'charger_names = \["CP-1"'),
    ],
)
def test_a_doubtful_file_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        steady(write(text))


@pytest.mark.parametrize(("names", "written"), [(["A", "CP-01", "B"], "cp-01"), ([1, 2, 3], "2")])
def test_a_site_names_its_chargers(names, written):
    result = steady(write(f"charger,soc,departure\n{written},35%,07:00\n"), charger_names=names)
    assert result.power_kw.nonzero()[0].tolist() == [1] and f"#{names[1]}" in str(result)


def test_chargers_counted_from_1_have_no_charger_0():
    with pytest.raises(InputError, match="has no charger '0'"):
        steady([{"charger": 0, "soc": 0.3, "departure": "7:00"}], charger_names=[1, 2, 3])


@pytest.fixture
def v2g_plan(capsys):
    """Run `v2g plan` on a small site, and return its status and all that it printed."""
    site = 'timezone = "Europe/Oslo"\nbase_load = 10\nprices = 0.2\n[[fleet]]\ncars = 2\n'
    write(f'{site}arrival = "18:00"\ndeparture = "07:00"\nenergy_kwh = 9\n', "site.toml")
    write("charger,need_kwh,departure,min_power_kw\n0,7,07:00,0\n")
    hours = pd.date_range("2025-03-04", periods=48, freq="h")
    rows = (f"{hour:%d/%m/%Y %H:%M},{10 if hour.hour == 3 else 300}" for hour in hours)
    write("\n".join(["Time,Price (EUR/MWh)", *rows]), "prices.csv")

    def run(options):
        fixed = "--site site.toml --now '2025-03-04 19:00' --set slot_minutes=60 --policy mpc"
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(f"plan cars.csv {fixed} {options}"))
        return stop.value.code, "".join(capsys.readouterr())

    return run


def test_a_readers_advice_works_in_the_command_that_gave_it(v2g_plan):
    status, text = v2g_plan("--prices prices.csv")
    assert status == 2 and 'set date_order = "dmy"' in text and "--set 'prices.KEY = VALUE'" in text
    for advice in ("""'prices.date_order = "dmy"'""", "date_order=dmy"):
        status, text = v2g_plan(f"--prices prices.csv --set {advice}")
        assert status == 0 and re.search(r"Wed 03:00 +7.00", text)
    both = v2g_plan("--prices prices.csv --base-load prices.csv --set date_order=dmy")
    assert both[0] == 2 and "write prices.date_order" in both[1]


def test_advice_on_the_cars_file_and_on_arguments_works_too(v2g_plan):
    write("Paikka,Tarve,departure\n0,12,07:00\n")
    status, text = v2g_plan("")
    assert status == 2 and 'columns = { charger = "...' in text and "--set 'cars.KEY" in text
    named = """--set 'cars.columns = { charger = "Paikka" }' --set columns.need_kwh=Tarve"""
    status, text = v2g_plan(f"{named} --prices 0.3 --problem load_flattening --start 00:00")
    assert status == 0 and "give --start now." in text and "give --problem bill." in text
    battery = "--set 'battery = { capacity_kwh = 5, power_kw = 5 }'"
    advice = v2g_plan(f"{named} {battery}")[1].partition("as in ")[2]
    assert v2g_plan(f"{named} {battery} {advice}")[0] == 0
