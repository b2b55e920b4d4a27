"""The power of `permtest` with blocks, beside its level: a test that never rejects would keep any level.

Each design is tested as `--block-mode auto` has it, and with `within` and `whole`. The level is the share of
null studies in which any of 50 elements passes FWE at 5%, and should be 3 to 7%. The power is that at one
element with an effect, and should be within 10 points of the better of the other two modes.
"""

import zlib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from harness import accuracy, cost, main, options, parser, peak_mb, run_frugal, size
from null_levels import DRAWS, level_bounds, lose, model, noise
from threadpoolctl import threadpool_limits

from frugal_cli.inference.permutation.blocks import Blocks
from frugal_cli.inference.permutation.levels import choose_level, lies_between
from frugal_cli.inference.permutation.procedure import Hypothesis, prepare
from frugal_cli.io.formats.tables import write_table

# The effect in standard errors of its best estimate, which gives a power of a half or more.
EFFECT = 4.0


@dataclass(frozen=True)
class Design:
    """Each row's block and its value of what is tested. The rest describes the errors."""

    labels: np.ndarray
    tested: np.ndarray
    correlation: float = 0.5
    elements: int = 50
    covariate: bool = False
    skewed: bool = False
    missing: str | None = None
    ratio: float = 1

    def draw(self, random):
        """The model, null values, and an effect to add to an element."""
        rows, blocks, is_group = len(self.labels), self.labels.max() + 1, len(set(self.tested)) == 2
        own, shared = (noise(random, np.ones(n), self.skewed, (self.elements,)) for n in (rows, blocks))
        values = (1 - self.correlation) ** 0.5 * own + self.correlation**0.5 * shared[self.labels]
        values *= np.where(self.tested > 0, self.ratio, 1)[:, None]
        nuisance = (
            random.normal(size=(rows, int(self.covariate))) + 0.5 * self.tested[:, None] / self.tested.std()
        )
        values += nuisance.sum(axis=1, keepdims=True)
        design = np.column_stack([self.tested, np.ones(rows), nuisance])
        together = self.correlation * (self.labels[:, None] == self.labels) + (1 - self.correlation) * np.eye(
            rows
        )
        error = np.linalg.inv(design.T @ np.linalg.solve(together, design))[0, 0] ** 0.5
        effect = (EFFECT if self.elements > 1 else 2.5) * error * (1 + self.ratio) / 2 * self.tested
        return model(self.tested, nuisance, robust=is_group), lose(random, values, self.missing, 0), effect


def groups_in(*kinds):
    """From (how many blocks, the patients in each, the controls in each)."""
    blocks = [[1.0] * ill + [0.0] * well for count, ill, well in kinds for _ in range(count)]
    return Design(np.repeat(np.arange(len(blocks)), list(map(len, blocks))), np.concatenate(blocks))


def ages_at(visits, span):
    """People whose first ages cover `span` years, with yearly `visits`."""
    first = np.random.default_rng(0).uniform(0, span, len(visits))
    person = np.repeat(np.arange(len(visits)), visits)
    return Design(person, first[person] + np.concatenate(list(map(np.arange, visits))))


def designs():
    layouts = {
        "twins, one pair discordant": groups_in((10, 2, 0), (10, 0, 2), (1, 1, 1)),
        "twins, half discordant": groups_in((6, 2, 0), (6, 0, 2), (12, 1, 1)),
        "twins, all discordant": groups_in((20, 1, 1)),
        "twins, none discordant": groups_in((10, 2, 0), (14, 0, 2)),
        "a few siblings": groups_in((20, 1, 0), (30, 0, 1), (8, 1, 1)),
        "patients alone, controls in pairs": groups_in((20, 1, 0), (15, 0, 2), (2, 1, 1)),
        "two visits, ages 60 years apart": ages_at([2] * 30, 60),
        "1 to 4 visits, ages 4 years apart": ages_at([1, 2, 3, 4] * 6, 4),
        "4 scanners": groups_in((1, 3, 12), (1, 4, 11), (1, 6, 9), (1, 9, 6)),
        "9 sites": groups_in((2, 1, 7), (2, 9, 1), (2, 3, 3), (2, 1, 4), (1, 6, 1)),
        "10 litters, one mixed": groups_in((4, 5, 0), (5, 0, 5), (1, 2, 3)),
    }
    found = {
        f"{name}, correlation {correlation}": replace(design, correlation=correlation)
        for name, design in layouts.items()
        for correlation in (0.1, 0.8)
    }
    variants = {
        "one element": {"elements": 1},
        "covariate": {"covariate": True},
        "skewed": {"skewed": True},
        "missing": {"missing": "at random"},
        "ratio 2": {"ratio": 2},
    }
    for name in ("twins, half discordant", "a few siblings", "1 to 4 visits, ages 4 years apart"):
        found |= {f"{name}, {word}": replace(layouts[name], **variant) for word, variant in variants.items()}
    return found


def passes(linear, blocks, values, mode, seed):
    if mode == "auto":
        linear, blocks = choose_level(linear, blocks, values)
    elif mode == "whole":
        blocks = replace(blocks, whole=True)
    elif lies_between(linear, blocks):
        return np.zeros(1, bool)
    procedure = prepare(Hypothesis(linear, blocks=blocks), values, permutations=DRAWS, seed=seed)
    return procedure.run().elementwise.fwe <= 0.05


def measure(studies, name):
    threadpool_limits(1)
    design, random, outcomes = designs()[name], np.random.default_rng(zlib.crc32(name.encode())), []
    blocks = Blocks(design.labels)
    for seed in range(studies):
        linear, values, effect = design.draw(random)
        null = passes(linear, blocks, values, "auto", seed).any()
        values[:, -1] += effect
        outcomes.append(
            [null, *(passes(linear, blocks, values, mode, seed)[-1] for mode in ("auto", "within", "whole"))]
        )
    return (100 * np.mean(outcomes, axis=0)).round(6)


def blocks(folder):
    names = [name for name in designs() if any(word in name for word in options.designs)]
    # The standard error of a difference in power is up to 2.2 points with 1,000 studies.
    allowed = max(10, 3 * 2.2 * np.sqrt(1000 / options.studies))
    with ProcessPoolExecutor(options.jobs) as pool:
        for name, rates in zip(names, pool.map(partial(measure, options.studies), names), strict=True):
            level, power, within, whole = rates
            accuracy(f"{name}: level, %", level, **level_bounds())
            accuracy("  power, %", power, at_least=max(within, whole) - allowed, within=within, whole=whole)


def biobank(folder):
    """200 measures of subjects in families of one or two; then the same rows as two visits of each person."""
    for count in size((20_000, 40_000), (400,)):
        random, rows = np.random.default_rng(0), np.arange(count)
        np.save(folder / "values.npy", random.normal(size=(count, 200)))
        columns = {
            "participant_id": [f"s{row}" for row in rows],
            "group": random.choice(["a", "b"], count).tolist(),
            "age": random.uniform(40, 80, count),
            "family": rows * 13 // 20,
            "person": rows // 2,
            "visit": rows % 2,
        }
        write_table(folder / "people.tsv", columns)
        command = ("permtest", folder / "values.npy", "--participants", folder / "people.tsv", "-j", 1)
        plain, families, visits = (
            run_frugal(*command, "--permutations", size(1000, 99), *test.split(), out=folder / "out")[1]
            for test in (
                "--covariates age",
                "--covariates age --blocks family",
                "--test visit --covariates person --blocks person",
            )
        )
        for name, report in (("in families", families), ("as visits", visits)):
            cost(
                f"{count:,} rows {name}: times the memory without blocks",
                peak_mb(report) / peak_mb(plain),
                at_most=2,
                mb=peak_mb(report),
                cpu_s=report["process_cpu_s"],
                cpu_s_without=plain["process_cpu_s"],
            )


if __name__ == "__main__":
    parser.add_argument("--designs", nargs="+", default=[""], metavar="WORD", help="only those with a WORD")
    parser.add_argument("--studies", type=int, default=size(1000, 10))
    parser.add_argument("--jobs", type=int, default=size(2, 1))
    main(blocks, biobank)
