"""Dense products that follow the keyframes, such as the cloud."""
