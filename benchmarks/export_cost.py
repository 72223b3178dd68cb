"""How closely exported C agrees with Python on real tables, and its size and speed.

python benchmarks/export_cost.py --data DIR [--models DIR]

Differences are the greatest over 200 test points and all outputs, in each output's own standard
deviations. `Python` is that between Python's predictions of many points and of one at a time.
"""

import argparse
import ctypes
import re
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import emulith as em

INPUTS = {"suzuki": 4, "irsn_criticality": 5, "building_energy": 8, "diamond": 13, "bwr_core": 9}
INPUTS |= {"volcano_conduit": 6, "ato_inventory": 8, "borehole": 8}


def tables(data: Path, name: str) -> list[pd.DataFrame]:
    if name == "borehole":
        whole = pd.read_csv(data / "functions" / "borehole.csv.gz").drop(columns="part")
        return [whole[:200], whole[200:400]]
    return [pd.read_csv(data / name / "train.csv"), pd.read_csv(data / name / "test.csv")[:200]]


def measure(emu: em.Emulator, X: pd.DataFrame, stem: Path) -> dict[str, str]:
    source, small = stem.with_suffix(".c"), stem.with_name("mean.c")
    emu.export(source, name="model")
    emu.export(small, sd=False)
    build = ["cc", "-std=c99", "-O2", "-shared", "-fPIC", source, "-o", f"{stem}.so", "-lm"]
    subprocess.run(build, check=True)
    predict = ctypes.CDLL(f"{stem}.so").model_predict
    rows = X.copy()
    for name, column in emu.runs[0].select_dtypes("category").items():
        rows[name] = column.cat.categories.get_indexer(X[name].astype(str))
    ours = np.empty((2, len(X), len(emu.outputs)))
    calls = [
        [a.ctypes for a in own] for own in zip(np.array(rows, float, order="C"), *ours, strict=True)
    ]
    start = time.process_time()
    assert not any(predict(*call) for call in calls)
    seconds = (time.process_time() - start) / len(X)
    p, spread = emu.predict(X), emu.runs[1].std().to_numpy()
    singly = np.vstack([emu.predict(X.iloc[[i]]).mean for i in range(len(X))])
    pairs = {"mean": (ours[0], p.mean), "sd": (ours[1], p.sd), "Python": (singly, p.mean)}
    return {name: f"{np.max(np.abs(a - b) / spread):.0e}" for name, (a, b) in pairs.items()} | {
        "mean, in predicted sds": f"{np.max(np.abs(ours[0] - p.mean) / p.sd):.0e}",
        "MB": f"{source.stat().st_size / 1e6:.2f}",
        "MB, no sd": f"{small.stat().st_size / 1e6:.2f}",
        "stack KiB": re.findall(r"BYTES \((\d+)", stem.with_suffix(".h").read_text())[0],
        "ms a call": f"{1000 * seconds:.3f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--models", type=Path, help="where fitted models are kept between runs")
    options, results = parser.parse_args(), {}
    warnings.simplefilter("ignore", em.EmulithWarning)
    with tempfile.TemporaryDirectory() as folder:
        for name, count in INPUTS.items():
            train, test = tables(options.data, name)
            saved = Path(options.models or folder) / f"{name}.emu"
            if not saved.exists():
                em.fit(train.iloc[:, :count], train.iloc[:, count:], n_jobs=1).save(saved)
            results[name] = measure(em.load(saved), test.iloc[:, :count], Path(folder) / name)
    print(pd.DataFrame(results).T.to_string())


if __name__ == "__main__":
    main()
