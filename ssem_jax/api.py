"""The names that `import ssem_jax` offers."""

from ssem_jax.agents.baselines.gp_ucb import gp_ucb
from ssem_jax.agents.baselines.igp_ucb import igp_ucb
from ssem_jax.agents.baselines.mets import mets
from ssem_jax.agents.baselines.mets_sem import mets_sem
from ssem_jax.agents.baselines.sem_ucb import sem_ucb
from ssem_jax.agents.baselines.sgb import sgb
from ssem_jax.agents.baselines.simple import cucb, linear_ts, uniform
from ssem_jax.agents.composed import compose
from ssem_jax.agents.default import default_agent
from ssem_jax.agents.paper import ssem_ucb, ssem_ucb_jo, ssem_ucb_norm
from ssem_jax.agents.recommend import Recommendation
from ssem_jax.agents.registry import make_agent
from ssem_jax.comparing.measures import edge_f1
from ssem_jax.comparing.result import Comparison
from ssem_jax.comparing.run import compare
from ssem_jax.control.threads import leave_threads_spare
from ssem_jax.errors import InputError
from ssem_jax.learn.fit.learner import PenalisedFit
from ssem_jax.learn.posterior.learner import Posterior
from ssem_jax.learn.stepwise.learner import Stepwise
from ssem_jax.model import (
    Basis,
    Graph,
    Model,
    Payoff,
    Wiring,
    basis,
    kernel_features,
    polynomial,
    scaled,
    signals,
    splines,
)
from ssem_jax.model.feedback import Feedback
from ssem_jax.model.routes import Routes
from ssem_jax.model.solve import solve
from ssem_jax.policies.best_set import BestSet
from ssem_jax.policies.information import Information
from ssem_jax.policies.sampling import Optimism, Thompson
from ssem_jax.protocols.agent import Agent, Decision, Info
from ssem_jax.protocols.expert import Expert
from ssem_jax.protocols.forgetting import ChangeDetector, Discount, Window
from ssem_jax.protocols.learner import Learner, fit
from ssem_jax.protocols.policy import Policy, Situation
from ssem_jax.protocols.scorer import Scorer
from ssem_jax.protocols.search import Search, Shortlist
from ssem_jax.protocols.task import Task
from ssem_jax.score.quadrature import ExactSum, Quadrature
from ssem_jax.score.taylor import Taylor
from ssem_jax.search.enumeration import Challengers, Enumeration
from ssem_jax.search.local import LocalSearch
from ssem_jax.simulation.environment import Environment, Played, environment
from ssem_jax.simulation.identification import Identified, identify
from ssem_jax.simulation.loop import Trace, advance, simulate, start, step
from ssem_jax.simulation.off_policy import Estimate, evaluate
from ssem_jax.simulation.presets import preset
from ssem_jax.simulation.problem import Problem
from ssem_jax.simulation.sweep import sweep

__all__ = [
    "Agent",
    "Basis",
    "BestSet",
    "Challengers",
    "ChangeDetector",
    "Comparison",
    "Decision",
    "Discount",
    "Enumeration",
    "Environment",
    "Estimate",
    "ExactSum",
    "Expert",
    "Feedback",
    "Graph",
    "Identified",
    "Info",
    "Information",
    "InputError",
    "Learner",
    "LocalSearch",
    "Model",
    "Optimism",
    "Payoff",
    "PenalisedFit",
    "Played",
    "Policy",
    "Posterior",
    "Problem",
    "Quadrature",
    "Recommendation",
    "Routes",
    "Scorer",
    "Search",
    "Shortlist",
    "Situation",
    "Stepwise",
    "Task",
    "Taylor",
    "Thompson",
    "Trace",
    "Window",
    "Wiring",
    "advance",
    "basis",
    "compare",
    "compose",
    "cucb",
    "default_agent",
    "edge_f1",
    "environment",
    "evaluate",
    "fit",
    "gp_ucb",
    "identify",
    "igp_ucb",
    "kernel_features",
    "linear_ts",
    "make_agent",
    "mets",
    "mets_sem",
    "polynomial",
    "preset",
    "scaled",
    "sem_ucb",
    "sgb",
    "signals",
    "simulate",
    "solve",
    "splines",
    "ssem_ucb",
    "ssem_ucb_jo",
    "ssem_ucb_norm",
    "start",
    "step",
    "sweep",
    "uniform",
]

leave_threads_spare()
