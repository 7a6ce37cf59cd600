defaults:
  - _self_
  - noise: gaussian
  - geometry: square
  - model: fbp
  - fit: adam
  - data: ellipses
  - loss: null
  - trainer: cpu
  - logger: tensorboard
  - callbacks: null
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

compare: null  # Method names. By default, the usual baselines of the model.
filter: null  # The file, or the name such as tv:0.3, that `evaluate` scores.
seed: 0  # Of the training. The test split does not depend on it.
test_seed: 0  # Of the test split's noise, and of its generated images.
batch_size: null  # By default 32, and fewer for large geometries.
simulation_size: null  # Project from images upsampled to this size.
save_images: false  # Keep each method's reconstructions of the test split.
uncertainty: false  # Add the coverage of each method's error map, and its residual, to the table.
output_dir: runs/${now:%Y-%m-%d_%H-%M-%S_%f}

# Shared by every choice of `fit`, since `compare` may name the other fits.
fit:
  learning_rate: null  # By default 0.05 for filters, and 0.001 for a network.
  steps: null  # By default 300, 150 for the SVD on the disc, and 1000 for a network.
  plain: false
  pixel_steps: 6000
  exact_tolerance: 1.0e-5
  exact_steps: 200
  loss: mse  # Or l1.
  learn_angles: false  # First learn where to look, and write angles.txt.

geometry:
  arc: null  # In degrees. By default 180 for parallel rays, and 360 for a fan or a cone.
model:
  interpolation: null
  per_angle: false
  angular_interpolation: false
  across_slices: false
  pad_edges: false
# Ranges for the training split, each as [LEAST,MOST].
vary:
  dose: null
  blur: null
  views: null
  arc: null
  fan: null
  hardening: null
  rings: null
  share: 1.0
  turns: false
# Any class in place of the mean squared error, Adam and the cosine. Further keys are its arguments.
loss:
  _target_: null
optimizer:
  _target_: null
  lr: null
scheduler:
  _target_: null
  interval: step

trainer:
  max_epochs: null
  accelerator: cpu
  devices: 1
  num_nodes: 1

hydra:
  # A run makes its own folder, once its settings have been checked.
  run:
    dir: .
  output_subdir: null
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}
  callbacks:
    guard:
      _target_: learnfbp.cli.experiment.SweepGuard
  help:
    template: |
      learnfbp train [KEY=VALUE ...]
      learnfbp evaluate filter=FILE [KEY=VALUE ...]

      Fit or score a filter, compare it with other methods, and write a report. For example:

        learnfbp train noise.level=0.03 model.per_angle=true 'compare=[ram-lak,hann:0.641,exact]'
        learnfbp train data=images data.root=DIR geometry=lodopab noise=poisson
        learnfbp train model=unet geometry.arc=90
        learnfbp train geometry=cone data=volumes data.root=DIR model.across_slices=true
        learnfbp train --multirun noise.level=0.005,0.015,0.03

      --cfg job prints the configuration, --config-dir DIR adds your own groups, and --hydra-help has the rest.

      Groups, as GROUP=CHOICE:

      $APP_CONFIG_GROUPS
      Keys, with their present values:

      $CONFIG
