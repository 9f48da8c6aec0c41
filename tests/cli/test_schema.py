"""Each table of a scenario has a key for each argument of what it builds, and no key that goes nowhere."""

import inspect

import pytest

import rwjax as rw
from rwjax.cli import sections
from rwjax.cli.kinds import (
    agents,
    continuum,
    growing,
    hard_discs,
    lattice,
    network,
    pde,
    points,
    position_jump,
    velocity_jump,
)
from rwjax.cli.rasters import RasterSection
from rwjax.continuum.equations import BY_NAME

BOX = "size origin boundary"
SOLVED = "equation solver"
ENSEMBLE = "observe executor generator"
# A table, what it builds or calls, the keys that the command itself reads, and the arguments that a scenario gives in
# another way or not at all.
TABLES = [
    (lattice.Model, [rw.Lattice, rw.LatticeModel], "", "lattice"),
    (growing.Model, [rw.Lattice, rw.LatticeModel, rw.GrowingModel], "", "lattice model"),
    (lattice.FieldSection, [rw.Field], "", ""),
    (lattice.NeighboursSection, [rw.Neighbours], "", ""),
    (lattice.SignalSection, [rw.Signal], "", ""),
    (lattice.MoveSection, [rw.Move], "", ""),
    (lattice.BirthSection, [rw.Birth], "", ""),
    (lattice.DeathSection, [rw.Death], "", ""),
    (lattice.SourceSection, [rw.Source], "x y z centre radius", "where"),
    (lattice.RuleSection, [rw.Rule], "rule", "text"),
    (points.Model, [rw.PointModel], BOX, "domain"),
    (points.BirthSection, [rw.points.Birth], "", ""),
    (points.DeathSection, [rw.points.Death], "", ""),
    (points.MoveSection, [rw.points.Move], "", ""),
    (points.ChangeSection, [rw.points.Change], "", ""),
    (points.InteractionSection, [rw.points.Interaction, rw.points.Gaussian, rw.points.Tabulated], "", ""),
    (points.ResponseSection, [rw.points.Saturating, rw.points.Threshold, rw.points.TabulatedResponse], "", ""),
    (position_jump.Model, [rw.PositionJumpModel], BOX, "domain"),
    (velocity_jump.Model, [rw.VelocityJumpModel], BOX, "domain"),
    (hard_discs.Model, [rw.HardDiscModel], BOX, "domain"),
    (network.Model, [rw.NetworkModel], "", "nodes directed weight"),
    (network.RuleSection, [rw.NetworkRule], "rule", "text"),
    (network.GraphSection, [rw.read_edges], "file edges generator nodes directed degree rewiring seed weights", "path"),
    (continuum.Model, [rw.Domain, *BY_NAME.values()], "equation", "domain"),
    (pde.Model, [rw.Domain, rw.equations.CustomPDE], "", "domain"),
    (agents.Model, [rw.Lattice, rw.AgentModel], "size", "space"),
    *[
        (table, [getattr(rw.agents, table.class_name())], "species" if table is agents.WhenSection else "", "")
        for table in (*agents.MECHANISMS.values(), agents.CrowdSection, agents.SubstanceSection)
    ],
    (RasterSection, [rw.read_raster], "file formula", "path"),
    (sections.DataSection, [rw.read_measurements], "", "path"),
    (sections.FrontSection, [rw.front], "", "result approximations"),
    (
        sections.RunSection,
        [rw.simulate],
        "compare front solver time_unit length_unit",
        "model start checkpoint chunk threads progress",
    ),
    (sections.SteadyStatesSection, [rw.steady_states], "solver", "start"),
    (sections.DispersionSection, [rw.dispersion], "solver", "start"),
    (sections.SensitivitySection, [rw.sensitivity], f"{SOLVED} {ENSEMBLE}", "model start progress"),
    (sections.DesignSection, [rw.design], f"{SOLVED} {ENSEMBLE} precision simulations", "model start"),
]


def name_of(table):
    return f"{table.__module__.rpartition('.')[2]}.{table.__name__}"


@pytest.mark.parametrize(("table", "targets", "own_keys", "absent"), TABLES, ids=[name_of(row[0]) for row in TABLES])
def test_the_keys_of_a_table_are_the_arguments_of_what_it_builds(table, targets, own_keys, absent):
    arguments = {name for target in targets for name in inspect.signature(target).parameters} - {"options"}
    keys = table.model_fields.keys() - {"kind"}
    assert keys - arguments == set(own_keys.split())
    assert arguments - keys == set(absent.split())
