"""What the five paper scripts share: their reference tables, and a side-by-side printout."""

import csv
import sys
from fractions import Fraction
from pathlib import Path

import matplotlib

matplotlib.use("Agg")

REFERENCE = Path(__file__).parents[1] / "tests" / "reference"


def read_rows(name):
    with open(REFERENCE / f"{name}.csv", newline="") as file:
        return list(csv.DictReader(file))


def number(text):
    """A cell such as 0.95, 2/3 or inf; NaN if it is empty."""
    return float(Fraction(text)) if "/" in text else float(text or "nan")


def arguments(text):
    """The numbers of a cell such as 'Uniform(low=0; high=1)' or 'a=2;b=3', by name."""
    pairs = (part.split("=") for part in text.rpartition("(")[2].rstrip(")").split(";") if part)
    return {name.strip(): number(value) for name, value in pairs}


def compare(rows, compute, columns):
    """Add `computed` to each row, and print those for which the paper gives a number."""
    for row in rows:
        row["computed"] = float(compute(row))
    shown = sorted((row for row in rows if row["printed"]), key=lambda row: row["source"])
    heading = None
    for row in shown:
        if heading != (heading := row["source"]):
            print(f"\n{heading}\n{'printed':>18} {'computed':>16}")
        case = "  ".join(row[column] for column in columns if row[column])
        mark = "" if row["status"] == "agrees" else f"  <- {row['status']}"
        print(f"{row['printed']:>18} {row['computed']:16.9g}  {case}{mark}")
    return rows


def save(figure, folder, name):
    Path(folder).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(folder) / name, dpi=90)
    print(f"\nFigures: {Path(folder) / name}")


def figure_folder():
    return sys.argv[1] if len(sys.argv) > 1 else "figures"
