"""What two real images say about the motion between them, by OpenCV alone."""

import cv2
import numpy as np
from scipy.spatial.transform import Rotation


def turn_error_deg(camera, first, second, first_from_second):
    """The angle between a stated rotation and that of the images' essential matrix."""
    sift = cv2.SIFT_create(1500)
    (points, described), (others, also) = (sift.detectAndCompute(i, None) for i in (first, second))
    matches = cv2.BFMatcher(crossCheck=True).match(described, also)
    pixels = np.array([(points[m.queryIdx].pt, others[m.trainIdx].pt) for m in matches])
    rays = cv2.undistortPoints(pixels.reshape(-1, 1, 2), camera.matrix, np.array(camera.distortion))
    rays = rays.reshape(-1, 2, 2)
    essential, _ = cv2.findEssentialMat(
        rays[:, 0], rays[:, 1], np.eye(3), cv2.USAC_ACCURATE, 0.9999, 0.5 / camera.fx
    )
    candidates = np.array(cv2.decomposeEssentialMat(essential)[:2])
    return np.degrees(Rotation.from_matrix(candidates @ first_from_second).magnitude().min())
