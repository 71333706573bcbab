"""The coefficients of the linearly implicit methods."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

Rows = Sequence[Sequence[float]]


@dataclass(frozen=True, eq=False)
class Tableau:
    """The coefficients of a Rosenbrock method or a W-method.

    They are in the variables of Hairer and Wanner (1996), where no stage needs a product with the
    Jacobian J:

        (1/(γ dt) − J) uᵢ = velocity(x + Σⱼ placesᵢⱼ uⱼ) + Σⱼ memoriesᵢⱼ uⱼ/dt

    The last row of `places` gives the step's move, and Σⱼ errorsⱼ uⱼ estimates its error.
    """

    gamma: float
    places: np.ndarray
    memories: np.ndarray
    errors: np.ndarray
    error_order: int
    # The error estimate may reach `slack` times `step_error`. It is set so that all methods give
    # about equally accurate paths.
    slack: float = 1.0
    predicts: bool = True  # see `Integrator._predicts`

    @property
    def gammas(self) -> np.ndarray:
        return np.linalg.inv(np.eye(len(self.errors)) / self.gamma - self.memories)

    @property
    def means(self) -> np.ndarray:
        """The weights of the stages in the mean of the move over the time of the step.

        They are what the method gives for the added equation dI/dt = x.
        """
        return self.places[-1] @ self.gammas @ (np.eye(len(self.errors)) + self.places[:-1])


def _below_diagonal(rows: Rows, columns: int) -> np.ndarray:
    return np.array([[*row, *[0.0] * (columns - len(row))] for row in ([], *rows)])


def _tableau(
    gamma: float, places: Rows, memories: Rows, errors: Sequence[float], **estimate: Any
) -> Tableau:
    tables = (_below_diagonal(rows, len(errors)) for rows in (places, memories))
    return Tableau(gamma, next(tables), next(tables), np.array(errors), **estimate)


def _from_textbook_form(
    gamma: float, alphas: Rows, gammas: Rows, errors: Sequence[float], error_order: int
) -> Tableau:
    """Convert a method from its usual coefficients α and γ.

    The last row of `alphas` holds the weights.
    """
    stages = len(errors)
    inverse = np.linalg.inv(_below_diagonal(gammas, stages) + gamma * np.eye(stages))
    places = np.tril(_below_diagonal(alphas, stages) @ inverse, -1)
    return Tableau(gamma, places, -np.tril(inverse, -1), errors @ inverse, error_order)


# Sandu et al. (1997). Of third order and L-stable; its last stage is at the step's end.
RODAS3 = _tableau(
    0.5,
    places=[[0], [2, 0], [2, 0, 1], [2, 0, 1, 1]],
    memories=[[4], [1, -1], [1, -1, -8 / 3]],
    errors=[0.0, 0, 0, 1],
    error_order=3,
    predicts=False,  # prediction would spare some rejections, but add a fifth to the error
)

# Hairer and Wanner (1996). Like RODAS3 but of fourth order, for twice the force evaluations.
_RODAS4_END = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
RODAS4 = _tableau(
    0.25,
    places=[
        [1.544],
        [0.9466785280815826, 0.2557011698983284],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817],
        _RODAS4_END,
        [*_RODAS4_END, 1],
        [*_RODAS4_END, 1, 1],
    ],
    memories=[
        [-5.6688],
        [-2.430093356833875, -0.2063599157091915],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
        [
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ],
    ],
    errors=[0.0, 0, 0, 0, 0, 1],
    error_order=4,
    slack=3,
)

# Kaps and Rentrop (1979). Of fourth order at the cost of RODAS3. But a stiff mode keeps 0.45 of
# its error in each step, which shows in the speeds of a system that is nearly at rest.
_GRK4T_THIRD = [4.524708207373116, 4.163528788597648]
GRK4T = _tableau(
    0.231,
    places=[
        [2],
        _GRK4T_THIRD,
        _GRK4T_THIRD,
        [3.957503746640777, 4.624892388363313, 0.6174772638750108, 1.282612945269037],
    ],
    memories=[
        [-5.071675338776316],
        [6.020152728650786, 0.1597506846727117],
        [-1.856343618686113, -8.505380858179826, -2.084075136023187],
    ],
    errors=[2.302155402932996, 3.073634485392623, -0.8732808018045032, -1.282612945269037],
    error_order=4,
    slack=5,
)

# A W-method: of third order with any matrix for J. We chose its nine free coefficients for the
# least error terms of fourth and fifth order, given that it damps every mode of J, together with
# any that J leaves out up to a rate of 5.3/dt. That limit is 2.0/dt for ROS34PW2 (Rang and
# Angermann, 2005), and the distant pairs reach it in most steps of an avalanche.
STABILISED_W = _from_textbook_form(
    0.12841714591836864,
    alphas=[
        [0.37483236756081384],
        [0.01421670409525891, 0.6360426050208065],
        [0.4192547330879998, -0.4428465858352432, 1.0235918527472434],
        [0.19036625663902765, 0.20138195208413232, 0.5253499805704012, 0.08290181070643884],
    ],
    gammas=[
        [-0.22125292245177883],
        [0.11823111393255623, -0.09938581116218287],
        [-0.16576421118516038, -0.32388603251066395, -0.6413404926462828],
    ],
    errors=[-0.1280476393412614, 0.24105772037398648, -0.06477326080896043, -0.04823682022376467],
    error_order=3,
)
