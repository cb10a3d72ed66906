"""Finding our environment inside whatever wraps or vectorises it."""

from v2g_gym import InputError, Layout
from v2g_gym.engine.batch import Batch
from v2g_gym.model import traces
from v2g_gym.model.traces import in_processes, layers, remote

# Gymnasium's, Stable-Baselines3's and PettingZoo's envs share no base class.
AnyEnv = object

is_ours, own_space = traces.is_ours, traces.own_space  # released here
single_spaces, wrapper_names = traces.single_spaces, traces.wrapper_names


def batch_of(env: AnyEnv) -> Batch:
    """The `Batch` behind a Gymnasium, Stable-Baselines3 or PettingZoo environment of ours.

    Raises:
        InputError: there is none.
    """
    *_, inner = layers(env)
    batch = remote(inner, "batch") if in_processes(inner) else getattr(inner, "batch", None)
    if not isinstance(batch, Batch):
        raise InputError(
            f"{type(inner).__name__} is not an environment of v2g-gym; "
            'give one made from "V2G-v0", single or vectorised'
        )
    return batch


def layout_of(env: AnyEnv) -> Layout:
    """The layout of any environment that `batch_of` takes."""
    return batch_of(env).layout
