"""Read and train the published StochOptFormat and MSPFormat files, and compare with what is known of their optima.

PYOMO_COVARIATE_SHARED names the folder that holds data/stochoptformat/ and data/msplib/.
"""

import argparse
import tempfile
import time

import pandas as pd
import pyomo.environ as pyo
from data_files import data_file
from soak import solve_extensive_form

import pyomo_covariate as pc

MOST_NODES = 2000
PUBLISHED = {
    "stochoptformat/news_vendor": 5,
    "stochoptformat/electric": 381.8533,
    "msplib/electric": 381.8533,
    "msplib/hydro_thermal": 8333.3333,
}


def cases(data):
    """Each problem's name, with its reader and its files."""
    found = {path: (pc.read_stochoptformat, [path]) for path in sorted(data.glob("stochoptformat/*.sof.json*"))}
    for path in sorted(data.glob("msplib/*.problem.json*")):
        found[path] = pc.read_mspformat, [path, path.with_name(path.name.replace("problem", "lattice"))]
    return {f"{path.parent.name}/{path.name.split('.')[0]}": case for path, case in found.items()}


def train(model, tree, **options):
    return pyo.TransformationFactory("covariate.sddp").apply_to(model, tree=tree, threads=1, progress=False, **options)


def extensive_form(model, tree):
    try:
        return solve_extensive_form(model, tree=tree, max_nodes=MOST_NODES)
    except pc.DataError:  # too many nodes
        return None


def written_and_read(model, tree):
    with tempfile.TemporaryDirectory() as folder:
        pc.write_stochoptformat(f"{folder}/copy.sof.json", model, tree)
        return pc.read_stochoptformat(f"{folder}/copy.sof.json")


def measure(read, files, seconds, copied):
    start = time.perf_counter()
    model, tree = written_and_read(*read(*files)) if copied else read(*files)
    loaded = time.perf_counter()
    policy = train(model, tree, time_limit=seconds)
    trained = time.perf_counter()
    return {
        "stages": len(model.stage),
        "read_s": round(loaded - start, 2),
        "train_s": round(trained - loaded, 1),
        "status": policy.status,
        "bound": policy.bound,
        "gap": policy.gap,
        "extensive_form": extensive_form(model, tree),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="such as msplib/15; by default, all")
    parser.add_argument("--seconds", type=float, default=60, help="the time limit of each training")
    parser.add_argument("--copied", action="store_true", help="write each as StochOptFormat and read that first")
    args = parser.parse_args()
    known = cases(data_file())
    measure(*known["stochoptformat/electric"], args.seconds, args.copied)  # so that no row pays for imports
    rows = {}
    for name in args.names or known:
        try:
            rows[name] = measure(*known[name], args.seconds, args.copied) | {"published": PUBLISHED.get(name)}
        except pc.CovariateError as error:
            rows[name] = {"status": f"failed: {error}"}
        print(name, rows[name], flush=True)
    print(pd.DataFrame(rows).T.to_string(max_colwidth=40))


if __name__ == "__main__":
    main()
