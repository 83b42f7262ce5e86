defaults:
  - shared/images
  - _self_

kind: cifar10
image_size: 10
download: true
