"""How many realisations to compute side by side. Each size must be compiled, so it changes seldom."""

from typing import NamedTuple

# A checkpoint gets its turn only between chunks, so none should take longer than this.
LONGEST_SECONDS = 10.0
_GROWTH = 8
# A smaller chunk that still takes this share of the time has gained too little.
_NO_GAIN = 0.75


class Habits(NamedTuple):
    """The first size on some kind of device, and the seconds below which a chunk leaves it idle."""

    first: int
    brief: float


ON_A_CPU, ON_AN_ACCELERATOR = Habits(256, 0.02), Habits(4096, 1.0)


def _power_below(number: float) -> int:
    return 1 << (max(int(number), 1).bit_length() - 1)


class Sizing:
    """`size` is a power of two, up to `most`. It grows while chunks are brief, and shrinks if they are too long.

    A chunk is one compiled call, and its size is its *rows*, or realisations. `share` is the most rows that fall to
    each thread or device in the whole run.
    """

    def __init__(self, habits: Habits, most: int, share: int) -> None:
        self.habits, self.share = habits, share
        self.most, self.least = min(_power_below(most), _power_below(2 * share - 1)), 1
        self.size = min(habits.first, self.most)
        self.rows, self.seconds = 0.0, 0.0  # for each thread: its rows so far, and its time at this size
        self.shrunk_from: tuple[int, float] | None = None  # the size and the seconds of a chunk that was too long

    def record(self, size: int, seconds: float, compiling: float, threads: int) -> None:
        """Choose the next size, after a chunk of `size` took `seconds` on one of so many `threads`.

        `compiling` is the seconds that compiling this size took. A chunk of an earlier size is only counted.
        """
        self.rows += size / threads
        if size != self.size:
            return
        self.seconds += seconds / threads
        if self.shrunk_from and seconds > _NO_GAIN * self.shrunk_from[1]:
            # A device with room to spare takes as long for fewer realisations.
            self.size = self.least = min(self.shrunk_from[0], self.most)
        elif seconds > LONGEST_SECONDS and size > self.least:
            self.size = max(self.least, _power_below(size * LONGEST_SECONDS / 2 / seconds))
            self.shrunk_from, self.seconds = (size, seconds), 0.0
            return
        elif seconds < self.habits.brief and self.seconds > compiling:
            # A new size must be compiled, which pays only once this one has run for longer than that took. It is at
            # most half of the rows that are left, and of those so far, since a run to a standard error may end soon.
            larger = min(_GROWTH * size, self.most)
            if 2 * larger <= min(self.rows, self.share - self.rows):
                self.size, self.seconds = larger, 0.0
        self.shrunk_from = None
