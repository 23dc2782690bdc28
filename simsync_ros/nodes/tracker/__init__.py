"""The tracker node: images in; odometry, TF and keyframes out."""
