"""Compare the three approximations with the ensemble for biased movement and for adhesion.

Run `python docs/scripts/closure_profiles.py`. It prints the numbers and writes docs/images/closure-profiles.png.
"""

from pathlib import Path

from matplotlib.figure import Figure

import rwjax as rw

LATTICE = rw.Lattice((201, 51), origin=(-100, 0), boundary=("reflecting", "periodic"))
START, TIMES = rw.Block(x=(-10, 10)), [0, 200]
PANELS = {
    "Bias 0.5 (Figure 2d)": (rw.Move(bias=(0.5, 0)), (-30, 75)),
    "Adhesion 0.75 (Figure 2e)": (rw.Move(adhesion=0.75), (-35, 35)),
}
STYLES = {"continuum": ("#E69F00", ":"), "mean_field": ("#009E73", "--"), "pair": ("#0072B2", "-")}

figure = Figure(figsize=(9.5, 5.5), layout="constrained")
columns = figure.subplots(2, 2, sharex="col", height_ratios=(2, 1)).T
for (title, (move, limits)), (top, bottom) in zip(PANELS.items(), columns, strict=True):
    model = rw.LatticeModel(LATTICE, move=move)
    runs = rw.simulate(model, START, TIMES, realisations=2048, seed=0).isel(time=-1)
    profiles = {name: rw.solve(getattr(model, name)(), START, TIMES).profile.isel(time=-1) for name in STYLES}
    top.plot(runs.x, runs.profile, ".", color="black", markersize=4, label="ensemble", zorder=3)
    bottom.fill_between(runs.x, -2 * runs.profile_se, 2 * runs.profile_se, color="0.8", label="± 2 standard errors")
    for name, (colour, line) in STYLES.items():
        top.plot(runs.x, profiles[name], line, color=colour, label=f"{name}()")
        bottom.plot(runs.x, profiles[name] - runs.profile, line, color=colour)
    for name, u in {"ensemble": runs.profile, **profiles}.items():
        x, gap = u.x.weighted(u), float(abs(u - runs.profile).max())
        print(f"{title}, {name}: mean {x.mean():.2f}, variance {x.var():.1f}, u(0) {u.sel(x=0):.3f}, gap {gap:.4f}")
    top.set(title=title, ylabel="occupancy at time 200", xlim=limits)
    bottom.set(xlabel="x", ylabel="equation − ensemble")
handles = [handle for axes in columns[0] for handle in axes.get_legend_handles_labels()[0]]
figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False)
figure.savefig(Path(__file__).parents[1] / "images" / "closure-profiles.png", dpi=110)
