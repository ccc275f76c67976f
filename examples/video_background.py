"""
The background of a video
=========================

Separate what stays from the people who walk through it.

Usage: ``python examples/video_background.py PATH [PICTURE]``, where PATH is a video from a still
camera, such as OpenCV's sample ``vtest.avi``. It needs opencv-python and Matplotlib, and saves one
frame's parts as PICTURE (by default, background.png).
"""

import sys
import time

import cv2
import numpy as np

from skrank import RobustPCA
from skrank.plot import DecompositionDisplay

HEIGHT, WIDTH, LENGTH = 144, 192, 300

if len(sys.argv) not in (2, 3):
    sys.exit(__doc__)
path, picture = (*sys.argv[1:], "background.png")[:2]

video, frames = cv2.VideoCapture(path), []
while len(frames) < LENGTH and (frame := video.read()[1]) is not None:
    grey = cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY)
    frames.append(cv2.resize(grey, (WIDTH, HEIGHT), interpolation=cv2.INTER_AREA).ravel())
if not frames:
    sys.exit(f"No frames could be read from {path}.")
X = np.array(frames)  # one frame a row

start = time.perf_counter()
model = RobustPCA().fit(X)
seconds = time.perf_counter() - start
print(f"{len(X)} frames in {seconds:.1f} s; the background has rank {model.rank_}")

# A pixel far from its median over time is hidden by someone: the background should not follow it.
median = np.median(X, axis=0)
hidden = np.abs(X - median) > 30
if hidden.any():
    distance = np.abs(model.low_rank_ - median)[hidden].mean()
    print(f"Behind the walkers, it is {distance:.1f} grey levels from the median on average")

busiest = hidden.sum(axis=1).argmax()
display = DecompositionDisplay.from_estimator(model, X, image_shape=(HEIGHT, WIDTH), row=busiest)
display.figure_.savefig(picture, dpi=120)
print(f"Saved frame {busiest} as {picture}")
