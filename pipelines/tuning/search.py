"""Choosing constants on some people, so that their worth can be measured on others."""

from contextlib import ExitStack, contextmanager
from functools import cache
from unittest.mock import patch


@contextmanager
def applied(choice):
    """`choice` has the value of each module's constant, by its dotted name."""
    with ExitStack() as stack:
        for name, value in choice.items():
            stack.enter_context(patch(name, value))
        yield


def in_words(choice):
    return ", ".join(f"{name.rpartition('.')[2]} = {value}" for name, value in choice.items())


class Search:
    """One constant moves at a time, to its best value in the `grid`, until none gains.

    Each starts at its first value. `measure` takes a choice, and gives a table with the column `person`.
    `merit` takes some people's rows, and gives a number to raise.
    """

    def __init__(self, grid, measure, merit):
        self.grid, self.merit = grid, merit
        self._measure = cache(lambda values: measure(dict(zip(grid, values, strict=True))))

    def measured(self, choice):
        return self._measure(tuple(choice.values()))

    @property
    def start(self):
        return {name: values[0] for name, values in self.grid.items()}

    def best(self, without=()):
        def merit(choice):
            rows = self.measured(choice)
            return self.merit(rows[~rows.person.isin(without)])

        choice, last = self.start, None
        while choice != last:
            last = choice
            for name, values in self.grid.items():
                # A tie keeps the present value, so the search ends.
                choice = max([choice, *(choice | {name: value} for value in values)], key=merit)
        return choice

    def left_out(self, folds):
        """Each fold's people's rows, under the choice that is best for everyone else."""
        for people in folds:
            choice = self.best(without=people)
            print(f"Without {people[0]}{' and others' * (len(people) > 1)}: {in_words(choice)}", flush=True)
            rows = self.measured(choice)
            yield rows[rows.person.isin(people)]
