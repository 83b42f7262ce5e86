"""Save and load as torch.distributed.checkpoint's tutorial does."""

import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict


def _state(model, optimizer, options):
    return dict(
        zip(("model", "optim"), get_state_dict(model, optimizer, options=options), strict=True)
    )


def save_distributed(model, optimizer, path, options=None):
    dcp.save(_state(model, optimizer, options), checkpoint_id=path)


def load_distributed(model, optimizer, path, options=None):
    dcp.load(state := _state(model, optimizer, options), checkpoint_id=path)
    set_state_dict(
        model,
        optimizer,
        model_state_dict=state["model"],
        optim_state_dict=state["optim"],
        options=options,
    )
