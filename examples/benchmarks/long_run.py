"""Memory over a long run on Brazil's system, and whether the bound is still valid at its end."""

import argparse
import resource
import sys

import cases


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=10)
    parser.add_argument("--threads", type=int)
    options, shown = parser.parse_args(), []

    def show(last):
        if last.seconds >= 60 * (len(shown) + 1):
            shown.append(
                resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
            )
            peak = f"{shown[-1]:.0f} | {shown[-1] / shown[0]:.2f}"
            print(f"| {len(shown)} | {last.iteration:,} | {last.cuts:,} | {peak} | {last.bound:,.0f} |", flush=True)
        return len(shown) == options.minutes

    print("| Minute | Iterations | Cuts held | Peak MB | Over the first minute's | Bound |\n|---|---|---|---|---|---|")
    policy = cases.hydro().train(stop=show, threads=options.threads, progress=False)
    print(f"\n{policy}\nA valid bound does not lie above this interval:\n{policy.sample(20_000)}")


if __name__ == "__main__":
    main()
