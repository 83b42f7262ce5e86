defaults:
  - shared/images
  - _self_

kind: mnist
image_size: 10
download: true
