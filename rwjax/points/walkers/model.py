"""Independent walkers in continuous space, whose position or whose velocity jumps."""

import numpy as np

from ...core.errors import InputError
from ...core.times import is_whole
from ...ensemble.options import Options
from ...ensemble.process import Process
from ...starts import StartLike
from .kinetic import Kinetic
from .limits import DiffusionLimit
from .moments import FreeMoments
from .process import Hops, Runs, WalkerProcess
from .rules import PositionJumpRules, VelocityJumpRules
from .steps import check_resolved
from .telegraph import Telegraph

# A run is a 64-bit whole number, with 2³² for each side of the domain. A much longer one could overflow.
_MOST_CROSSINGS = 1e6


class PositionJumpModel(PositionJumpRules):
    """Independent walkers that jump through continuous space.

    The length and the direction of a jump are independent. It wraps round a periodic side and bounces off a reflecting
    one. Densities are agents per unit volume. [`simulate`][rwjax.simulate] runs the model exactly, and by default
    observes the `population`, the `profile` in 50 bins, and the `msd` and mean `displacement`.

    Args:
        domain: A box of one to three dimensions, whose sides are periodic or reflecting.
        step: One length for all jumps, a list of equally likely lengths, or a kernel such as
            [`Gaussian`][rwjax.points.Gaussian]. The parameter `step.scale` is the length, the list's mean, or the
            kernel's scale.
        rate: The jumps of a walker in unit time, above 0.
        bias: The mean of a jump's direction: a vector ρ of length at most 1. In one dimension a jump goes right with
            probability (1 + ρ)/2. Its angle to ρ has the wrapped Cauchy law in two, and the Henyey-Greenstein law in
            three. By default all directions are equally likely.
        angles: In two dimensions and in place of `bias`: equally likely directions, in radians from the x axis.
        clock: "continuous" has exponential waits. On the "discrete" one all walkers jump at each multiple of 1/rate,
            and saved times must be such multiples.

    Examples:
        >>> beetles = rw.PositionJumpModel(rw.Domain(x=(-50, 50)), step=0.5, rate=2.0, bias=0.2)
        >>> runs = rw.simulate(beetles, rw.Block(x=(-1, 1), count=1000), [10], realisations=32)
        >>> round(runs["displacement"].item(), 1)  # rate × step × bias × time
        2.0
    """

    def plan(self, start: StartLike, times: np.ndarray, options: Options) -> Process:
        self.refuse_traced(start)
        check_resolved("The step", self.step.scale, self.domain)
        # The simulator counts time in mean waits between jumps.
        stops, regular = np.asarray(times * self.rate), self.clock == "discrete"
        if regular and (between := times[~is_whole(stops)]).size:
            raise InputError(
                f"On the discrete clock times must be multiples of 1/rate = {1 / self.rate:g}, and {between[0]:g} is "
                "not. Change it, or set clock to 'continuous'."
            )
        stops = stops.round() if regular else stops
        return WalkerProcess.of(self.domain, Hops(self.jump, regular), start, stops, options)

    def continuum(self) -> DiffusionLimit:
        """The advection-diffusion equation for the density u, which holds once a walker has made many jumps.

            ∂u/∂t = ∇·(D ∇u − v u)

        The drift v and the matrix D are those of [`transport`][rwjax.PositionJumpModel.transport]. A bias makes D
        differ between axes, and an oblique one adds mixed derivatives.

        Option of `solve` | Meaning | Default
        ---|---|---
        `cells` | The result's cells: one number, or one for each axis | 200, 100 or 32 along the longest of 1 to 3 axes
        `refine` | The solver's cells to a side of each of those | 1 if `cells` is given, and otherwise chosen to suit
        `axes` | The names of the axes to solve along | Those along which the density can vary

        Returns:
            A PDE for [`solve`][rwjax.solve], whose results are `population` (time), `profile` (time, x) and `density`
                (time and each axis).

        Examples:
            >>> beetles = rw.PositionJumpModel(rw.Domain(x=(-50, 50)), step=0.5, rate=2.0, bias=0.2)
            >>> result = rw.solve(beetles.continuum(), rw.Block(x=(-1, 1), count=100), [100], cells=5, refine=100)
            >>> result["profile"].values.round(1)
            array([[0. , 0. , 0.4, 4.2, 0.4]])
        """
        return DiffusionLimit(self)

    def tagged(self) -> FreeMoments:
        """The moments of a walker's displacement, which are exact until walkers meet a wall.

            displacement = v t,   msd = 2 t tr D + |v|² t²

        The drift v and the matrix D are those of [`transport`][rwjax.PositionJumpModel.transport]. The equation has no
        options of its own.

        Returns:
            An equation for [`solve`][rwjax.solve] and [`fit`][rwjax.fit], whose results are `msd` (time) and
                `displacement` (time, axis), whatever the start. If that lies in the domain, there is also its
                `population` (time), which never changes.

        Examples:
            >>> beetles = rw.PositionJumpModel(rw.Domain(x=(-50, 50)), step=0.5, rate=2.0, bias=0.2)
            >>> rw.solve(beetles.tagged(), rw.Block(x=(-1, 1), count=100), [10, 20])["msd"].values.round(3)
            array([ 9., 26.])
        """
        return FreeMoments(self)


class VelocityJumpModel(VelocityJumpRules):
    """Independent walkers that run straight at one speed, and turn at random times.

    They start in random directions, and bounce off a reflecting side like a billiard ball. Densities are agents per
    unit volume. [`simulate`][rwjax.simulate] runs the model exactly, and by default observes the `population`, the
    `profile` in 50 bins, and the `msd` and mean `displacement`.

    Args:
        domain: A box of one to three dimensions, whose sides are periodic or reflecting.
        speed: The distance that a walker runs in unit time, above 0.
        rate: The turns of a walker in unit time, above 0.
        persistence: The mean cosine ψ of a turn, from −1 up to but not including 1. At 0 the old direction is
            forgotten, and at −1 it is reversed. In one dimension it is kept with probability (1 + ψ)/2. A turn has the
            wrapped Cauchy law in two, and the Henyey-Greenstein law in three.
        angles: In two or three dimensions and in place of `persistence`: equally likely turns, in radians. In two they
            are signed, so walkers can circle.

    Examples:
        >>> swimmers = rw.VelocityJumpModel(rw.Domain(x=(-50, 50)), speed=1.0, rate=1.0)
        >>> runs = rw.simulate(swimmers, rw.Block(x=(-1, 1), count=1000), [5], realisations=32)
        >>> round(runs["msd"].item())  # 2 (t − 1 + exp(−t))
        8
    """

    def plan(self, start: StartLike, times: np.ndarray, options: Options) -> Process:
        self.refuse_traced(start)
        run = np.asarray(self.speed / self.rate)
        check_resolved("The mean run, speed / rate,", run, self.domain)
        if run > _MOST_CROSSINGS * self.domain.size.min():
            raise InputError("The mean run, speed / rate, crosses the domain over a million times. Raise the rate.")
        return WalkerProcess.of(self.domain, Runs(self.turn, run), start, np.asarray(times * self.rate), options)

    def kinetic(self) -> Kinetic:
        """The transport equation for the density p of walkers by place and direction θ, in two dimensions.

            ∂p/∂t + speed (cos θ, sin θ)·∇p = rate (K ∗ p − p)

        K is the law of a turn. The equation is exact but for the error of its grid. Its options are the `cells`,
        `refine` and `axes` of [any PDE][rwjax.PositionJumpModel.continuum], and the number of `directions`. That is a
        multiple of 4, by default 128 if the density varies along one axis and 48 if along both. `solve` warns if single
        directions show as rays, or if its cells are wider than the distance for which a walker keeps its direction.

        Returns:
            An equation for [`solve`][rwjax.solve], whose results are `population` (time), `profile` (time, x) and
                `density` (time, x, y).

        Raises:
            InputError: If the domain has one or three dimensions.

        Examples:
            By time 2 nobody can have passed x = 4:

            >>> swimmers = rw.VelocityJumpModel(rw.Domain(x=(0, 10), y=(0, 1)), speed=1.0)
            >>> result = rw.solve(swimmers.kinetic(), rw.Block(x=(0, 2), density=10), [2], cells=5, refine=20)
            >>> abs(result["profile"].values.round(1))
            array([[7.7, 2.3, 0. , 0. , 0. ]])
        """
        return Kinetic(self)

    def telegraph(self) -> Telegraph:
        """The telegraph equation for the density u, which is exact in one dimension.

            T ∂²u/∂t² + ∂u/∂t = D ∇²u,   from ∂u/∂t = 0

        T and D are as in [`transport`][rwjax.VelocityJumpModel.transport]. In d > 1 dimensions the equation has the
        right MSD unless walkers circle, but its fronts move at speed/√d and it can turn negative, of which `solve`
        warns. Its options are the `cells`, `refine` and `axes` of [any PDE][rwjax.PositionJumpModel.continuum].

        Returns:
            A PDE for [`solve`][rwjax.solve], whose results are `population` (time), `profile` (time, x) and `density`
                (time and each axis). Its `terms` are those of the right side.

        Examples:
            By time 2 nobody can have passed x = 4:

            >>> swimmers = rw.VelocityJumpModel(rw.Domain(x=(0, 10)), speed=1.0)
            >>> result = rw.solve(swimmers.telegraph(), rw.Block(x=(0, 2), density=10), [2], cells=5, refine=100)
            >>> abs(result["profile"].values.round(1))
            array([[6.6, 3.4, 0. , 0. , 0. ]])
        """
        return Telegraph(self)

    def continuum(self) -> DiffusionLimit:
        """The diffusion equation for the density u, which holds at times well beyond T.

            ∂u/∂t = D ∇²u

        T and D are as in [`transport`][rwjax.VelocityJumpModel.transport]. The equation's options are the `cells`,
        `refine` and `axes` of [any PDE][rwjax.PositionJumpModel.continuum].

        Returns:
            A PDE for [`solve`][rwjax.solve], whose results are `population` (time), `profile` (time, x) and `density`
                (time and each axis).

        Examples:
            >>> swimmers = rw.VelocityJumpModel(rw.Domain(x=(0, 10)), speed=1.0)
            >>> result = rw.solve(swimmers.continuum(), rw.Block(x=(0, 2), density=10), [10], cells=5, refine=20)
            >>> result["profile"].values.round(1)
            array([[3.3, 2.8, 1.9, 1.2, 0.7]])
        """
        return DiffusionLimit(self)

    def tagged(self) -> FreeMoments:
        """The moments of a walker's displacement, which are exact until walkers meet a wall.

            displacement = 0,   msd = 2 speed² T (t − T (1 − exp(−t/T)))

        T is as in [`transport`][rwjax.VelocityJumpModel.transport]. For walkers that circle it is complex, and the MSD
        is the real part. `rate` and `persistence` enter only through T, so a fit can free only one of them. The
        equation has no options of its own.

        Returns:
            An equation for [`solve`][rwjax.solve] and [`fit`][rwjax.fit], whose results are `msd` (time) and
                `displacement` (time, axis), whatever the start. If that lies in the domain, there is also its
                `population` (time), which never changes.

        Examples:
            >>> swimmers = rw.VelocityJumpModel(rw.Domain(x=(-50, 50)), speed=1.0, rate=1.0)
            >>> rw.solve(swimmers.tagged(), rw.Block(x=(-1, 1), count=100), [0.1, 5])["msd"].values.round(2)
            array([0.01, 8.01])
        """
        return FreeMoments(self)
