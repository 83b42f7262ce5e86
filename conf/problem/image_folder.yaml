defaults:
  - shared/images
  - _self_

kind: image_folder
root: ???  # ROOT/<class>/* or ROOT/{train,test}/<class>/*
image_size: 10
channels: 3
