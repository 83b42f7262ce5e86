# A network's usual initialization.
kind: pytorch
