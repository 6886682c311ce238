"""Value iteration on a large sparse Markov decision process, with a bound on its error.

The optimal values are the fixed point of Bellman's operator,

    T(x)_s = max over the actions a of  reward(s, a) + discount · Σ_t P(t | s, a) · x_t.

T contracts in the maximum norm. So no value of x is further from the optimal one than
max |T(x) − x| / (1 − discount), and that bound is the gap to which `tol` applies. The paper's
theorems use the Euclidean norm and do not cover T, but a contraction in the maximum norm converges
under any delays too, as long as every block keeps being updated.

From the repository's root, as a script or through the command:

    python examples/value_iteration.py
    degas-zmq solve --operator examples/value_iteration.py:make --param states=200000 --out values

To solve a process of your own, replace `random_process`.
"""

import numpy as np
from scipy import sparse

import degas_zmq as dz


class Bellman(dz.Certified):
    """Bellman's operator, with a range of states in each block.

    `rewards` has the shape (states, actions). `transitions` is a sparse CSR matrix whose row
    s·actions + a holds the chances of the next states after the action a in the state s.
    """

    def __init__(self, transitions, rewards, discount, blocks):
        if not 0 <= discount < 1:
            raise ValueError(f"discount is {discount}; give at least 0 and less than 1")
        states, actions = rewards.shape
        super().__init__(np.zeros(states), blocks)
        self.rewards, self.discount = rewards, discount
        # Slicing a sparse matrix copies its rows, so it is done once here and not in each task.
        self.rows = [transitions[b.start * actions : b.stop * actions] for b in self.blocks]

    def action_values(self, i, x):
        """Return what each action is worth in each state of block i, given the values x."""
        rewards = self.rewards[self.blocks[i]]
        return rewards + self.discount * (self.rows[i] @ x).reshape(rewards.shape)

    def apply(self, i, x):
        """On a worker: return block i of T(x)."""
        return self.action_values(i, x).max(axis=1)

    def measure(self, i, x):
        """On a worker: return block i's largest Bellman error.

        The master adds up the blocks' arrays. A maximum is no sum, so each block has its own entry.
        """
        errors = np.zeros(len(self.blocks))
        errors[i] = np.abs(self.apply(i, x) - x[self.blocks[i]]).max()
        return errors

    def judge(self, x, total):
        """On the master: return the bound on the error, and a further figure for the trace."""
        return {"gap": total.max() / (1 - self.discount), "mean_value": x.mean()}

    def policy(self, x):
        """Return the best action in each state, given the values x."""
        blocks = range(len(self.blocks))
        return np.concatenate([self.action_values(i, x).argmax(axis=1) for i in blocks])


def random_process(states, actions, successors, seed):
    """Return the transitions and rewards of a process in which each action leads to a few states.

    The seed matters: every process that calls this must get the same numbers.
    """
    random = np.random.default_rng(seed)
    pairs = states * actions
    chances = random.dirichlet(np.ones(successors), pairs).ravel()
    targets = random.integers(states, size=chances.size)
    starts = np.arange(0, chances.size + 1, successors)
    transitions = sparse.csr_array((chances, targets, starts), shape=(pairs, states))
    return transitions, random.random((states, actions))


def make(states=100_000, actions=4, successors=5, discount=0.9, blocks=16, seed=0):
    """Build the operator. Each of these keywords is a `--param` of the command."""
    return Bellman(*random_process(states, actions, successors, seed), discount, blocks)


if __name__ == "__main__":
    operator = make()
    result = dz.solve(operator, workers=2, tol=1e-6)
    print(f"{result.status} after {result.updates} updates")
    print(f"every value is within {result.figures['gap']:.1e} of the optimal one")
    print("best actions in the first states:", operator.policy(result.x)[:10])
