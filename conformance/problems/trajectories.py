"""Trajectories that dymos hands to SLSQP through OpenMDAO. The models are dymos's own examples, but for the cart."""

from functools import partial

import dymos
import numpy as np
import openmdao.api as om
from dymos.examples.brachistochrone.brachistochrone_ode import BrachistochroneODE
from dymos.examples.min_time_climb.min_time_climb_ode import MinTimeClimbODE
from dymos.examples.ssto.launch_vehicle_ode import LaunchVehicleODE

TIMES = "traj.phase.timeseries.time"  # Its last entry is each problem's objective.


def _new_problem(ode, transcription):
    np.random.seed(0)  # noqa: NPY002 - OpenMDAO draws from NumPy's global generator to find its colourings
    problem, phase = om.Problem(reports=False), dymos.Phase(ode_class=ode, transcription=transcription)
    problem.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
    problem.driver.declare_coloring(show_summary=False)
    problem.model.add_subsystem("traj", dymos.Trajectory()).add_phase("phase", phase)
    problem.model.linear_solver = om.DirectSolver()
    return problem, phase


def _with_guess(problem, phase, duration, states, controls):
    problem.setup()
    phase.set_time_val(initial=0.0, duration=duration)
    for name, ends in states.items():
        phase.set_state_val(name, ends)
    for name, ends in controls.items():
        phase.set_control_val(name, ends)
    return problem


def bead(grid, segments):
    problem, phase = _new_problem(BrachistochroneODE, grid(num_segments=segments))
    phase.set_time_options(fix_initial=True, duration_bounds=(0.5, 10))
    for name in "xyv":
        phase.add_state(name, fix_initial=True, fix_final=name != "v")
    phase.add_control("theta", units="deg", lower=0.01, upper=179.9)
    phase.add_parameter("g", units="m/s**2", val=9.80665)
    phase.add_objective("time", loc="final", scaler=10)
    return _with_guess(problem, phase, 2.0, {"x": [0, 10], "y": [10, 5], "v": [0, 9.9]}, {"theta": [5, 100]})


class Cart(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("num_nodes", types=int)

    def setup(self):
        nodes = np.arange(self.options["num_nodes"])
        self.add_input("v", shape=nodes.size, units="m/s")
        self.add_input("push", shape=nodes.size, units="m/s**2")
        self.add_output("a", shape=nodes.size, units="m/s**2")
        self.declare_partials("a", ["v", "push"], rows=nodes, cols=nodes, val=1.0)

    def compute(self, inputs, outputs):
        outputs["a"] = inputs["push"] - 0.1 * inputs["v"] ** 2

    def compute_partials(self, inputs, partials):
        partials["a", "v"] = -0.2 * inputs["v"]


def cart(segments):
    problem, phase = _new_problem(Cart, dymos.Radau(num_segments=segments))
    phase.set_time_options(fix_initial=True, duration_bounds=(1, 30), units="s")
    phase.add_state("x", fix_initial=True, fix_final=True, rate_source="v", units="m", shape=(1,))
    phase.add_state("v", fix_initial=True, fix_final=True, rate_source="a", units="m/s", shape=(1,))
    phase.add_control("push", units="m/s**2", lower=-1, upper=1, continuity=False, rate_continuity=False)
    phase.add_objective("time", loc="final")
    return _with_guess(problem, phase, 10.0, {"x": [0, 10], "v": [0, 0]}, {"push": [1, -1]})


class Rocket(LaunchVehicleODE):
    """The example's own colouring loses entries of the Jacobian here. Each node depends only on itself."""

    def declare_coloring(self, **_):
        nodes = np.arange(self.options["num_nodes"])
        self.declare_partials("*", "*", rows=nodes, cols=nodes)

    def compute_partials(self, inputs, partials):
        for wrt in inputs:
            moved, outputs = {name: inputs[name].astype(complex) for name in inputs}, {}
            moved[wrt] += 1e-30j
            self.compute(moved, outputs)
            for of, value in outputs.items():
                partials[of, wrt] = value.imag * 1e30


def launch(segments):
    problem, phase = _new_problem(Rocket, dymos.GaussLobatto(num_segments=segments, compressed=False))
    phase.set_time_options(fix_initial=True, duration_bounds=(10, 500))
    for name, size, defect in ("x", 1e5, 1e4), ("y", 1e5, 1e4), ("vx", 1e3, 1e3), ("vy", 1e3, 1e3), ("m", 1e3, 100):
        phase.add_state(name, fix_initial=True, ref=size, defect_ref=defect, rate_source=f"{name}dot")
    phase.add_control("theta", units="rad", lower=-1.57, upper=1.57)
    phase.add_parameter("thrust", units="N", opt=False, val=2.1e6)
    phase.add_boundary_constraint("y", loc="final", equals=1.85e5, linear=True)
    phase.add_boundary_constraint("vx", loc="final", equals=7796.6961)
    phase.add_boundary_constraint("vy", loc="final", equals=0)
    phase.add_objective("time", loc="final", scaler=0.01)
    states = {"x": [0, 1.15e5], "y": [0, 1.85e5], "vx": [0, 7796.6961], "vy": [1e-6, 0], "m": [117000, 1163]}
    return _with_guess(problem, phase, 150.0, states, {"theta": [1.5, -0.76]})


def climb(segments):
    problem, phase = _new_problem(MinTimeClimbODE, dymos.GaussLobatto(num_segments=segments))
    phase.set_time_options(fix_initial=True, duration_bounds=(50, 400), duration_ref=100)
    for name, units, rate, low, high, size in (
        ("r", "m", "flight_dynamics.r_dot", 0, 1e6, 1e3),
        ("h", "m", "flight_dynamics.h_dot", 0, 2e4, 1e2),
        ("v", "m/s", "flight_dynamics.v_dot", 10, None, 1e2),
        ("gam", "rad", "flight_dynamics.gam_dot", -1.5, 1.5, 1),
        ("m", "kg", "prop.m_dot", 10, 1e5, 1e3),
    ):
        phase.add_state(
            name, units, rate_source=rate, fix_initial=True, lower=low, upper=high, ref=size, defect_ref=size
        )
    phase.add_control("alpha", units="deg", lower=-8, upper=8, rate_continuity_scaler=100)
    for name, value, units in ("S", 49.2386, "m**2"), ("Isp", 1600.0, "s"), ("throttle", 1.0, None):
        phase.add_parameter(name, val=value, units=units, opt=False)
    for name, value, size in ("h", 2e4, 1e3), ("aero.mach", 1.0, 1), ("gam", 0.0, 1):
        phase.add_boundary_constraint(name, loc="final", equals=value, ref=size)
    phase.add_path_constraint("h", lower=100, upper=2e4, ref=2e4)
    phase.add_path_constraint("aero.mach", lower=0.1, upper=1.8)
    phase.add_objective("time", loc="final")
    states = {"r": [0, 111319.54], "h": [100, 2e4], "v": [135.964, 283.159], "gam": [0, 0], "m": [19030.468, 16841.431]}
    return _with_guess(problem, phase, 350.0, states, {"alpha": [0, 0]})


CASES = {
    "bead: Gauss-Lobatto, 10 segments": partial(bead, dymos.GaussLobatto, 10),
    "bead: Radau, 10 segments": partial(bead, dymos.Radau, 10),
    "bead: Radau, 60 segments": partial(bead, dymos.Radau, 60),
    "cart: 15 segments": partial(cart, 15),
    "cart: 60 segments": partial(cart, 60),
    "launch: 8 segments": partial(launch, 8),
    "launch: 20 segments": partial(launch, 20),
    "climb: 10 segments": partial(climb, 10),
}
