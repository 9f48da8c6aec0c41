import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def save(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture(params=["TrackMate", "Mosaic", "CellProfiler"])
def export(request, saved):
    """Invented cells in a file as a program exports them, among columns of no use, and the table that it holds."""
    random, count = np.random.default_rng(0), 40
    track, frame = np.divmod(np.arange(count), 8)
    x, y, *noise = random.uniform(0, 300, (6, count))
    truth = pd.DataFrame({"x": x, "y": y, "time": frame, "track": track})
    if request.param == "TrackMate":
        labels = {"LABEL": [f"ID{k}" for k in range(count)], "ID": range(count), "TRACK_ID": track, "QUALITY": noise[0]}
        places = {"POSITION_X": x, "POSITION_Y": y, "POSITION_Z": 0.0, "POSITION_T": 1.0 * frame, "FRAME": frame}
        shapes = {"RADIUS": noise[1], "VISIBILITY": 1, "STD_INTENSITY_CH1": noise[2], "ELLIPSE_X0": noise[3]}
        header, *rows = pd.DataFrame(labels | places | shapes).to_csv(index=False).splitlines()
        names = "Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame,Radius,Visibility,Std ch1,El. x0"
        units = ",,,(quality),(pixel),(pixel),(pixel),(frame),,(pixel),,(counts),(pixel)"
        return saved("\n".join([header, names, names, units, *rows])), truth
    if request.param == "Mosaic":
        columns = {"Trajectory": track, "Frame": frame, "x": x, "y": y, "z": 0, "m0": noise[0], "NPscore": noise[1]}
        return saved(pd.DataFrame(columns).to_csv(index=False, sep="\t")), truth
    image, number = np.divmod(np.arange(count), 33)
    labels = {"ImageNumber": image + 1, "ObjectNumber": number + 1, "AreaShape_Area": noise[0]}
    places = {"Intensity_MeanIntensity_DNA": noise[1], "Location_Center_X": x, "Location_Center_Y": y}
    return saved(pd.DataFrame(labels | places).to_csv(index=False)), truth[["x", "y"]].assign(image=image + 1)
