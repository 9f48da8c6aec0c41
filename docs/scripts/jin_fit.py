"""Draw docs/images/jin-fit.png: `python docs/scripts/jin_fit.py PATH/TO/CellDensity_20.csv`."""

import sys
from pathlib import Path

import rwjax as rw

if len(sys.argv) != 2:
    raise SystemExit(__doc__)

counts = ["Num_Cells1", "Num_Cells2", "Num_Cells3"]
data = rw.read_measurements(sys.argv[1], time="Time", x="Position", value=counts, replicates="mean")
guess = rw.equations.FisherKPP(rw.Domain(x=(0, 1900)), diffusivity=500, growth_rate=0.03, capacity=121.55)
result = rw.fit(guess, data, ["diffusivity", "growth_rate"])
print(result[["estimate", "lower", "upper"]].to_dataframe())
rw.plot.fit(result).savefig(Path(__file__).parents[1] / "images" / "jin-fit.png", dpi=100)
