import numpy as np
import pytest
from driving import MONOCULAR, WITH_SENSOR, blinded, drive, errors, film, scene

from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.mapping.linking.edges import Linker
from simsync_ros.mapping.loops.places import PlaceIndex, signature
from simsync_ros.mapping.state.frames import FrameLog
from simsync_ros.mapping.state.paging import Cache
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.parameters import override
from simsync_ros.sim.room import loop

# Looking outwards, the camera meets the same picture at 0 and at 180 degrees.
ROUND = loop(120, laps=1, heading_deg=0)


def twins():
    return scene(4, twin_pictures=True)


def widest_edge(result, footage):
    """The largest true angle in degrees between two keyframes that an edge joins."""
    truth = footage.ground_truth
    rotations = truth.rotations[np.searchsorted(truth.stamps_ns, result.keyframe_stamps_ns)]
    old, new = rotations[result.problem.edges.T]
    return np.degrees(rotation_angle(old.transpose(0, 2, 1) @ new)).max()


def test_the_true_loop_is_closed_and_the_twin_picture_is_not():
    footage = film(ROUND + ROUND[:15], twins())
    run = drive(footage, MONOCULAR)
    result = run.mapper.solve(final=True)
    assert result.loop_edges.any()
    assert widest_edge(result, footage) < 90
    assert errors(result, footage.ground_truth).ate < 0.01
    assert result.certificate.certified

    # The twin does fool appearance and two-view geometry, so it was the graph that refused it.
    stamp = footage.ground_truth.stamps_ns[60]
    opposite = min(run.keyframes, key=lambda keyframe: abs(keyframe.stamp_ns - stamp))
    places = PlaceIndex()
    for keyframe in run.keyframes[:10]:
        places.add(keyframe.id, signature(keyframe.features))
    twin = run.keyframes[places.candidates(signature(opposite.features))[0]]
    assert (
        len(Linker(MONOCULAR).by_descriptors(Vertex.of(twin, 0), Vertex.of(opposite, 1)).edge) > 100
    )


def test_a_false_merge_is_withdrawn_when_the_room_contradicts_it():
    # Carried blind to the twin, the camera has no odometry that could refuse it.
    poses = ROUND[:50] + ROUND[:6] + ROUND[64:15:-1]
    footage, widest = film(poses, twins()), []

    def watch(mapper):
        result = mapper.solve()
        widest.append(widest_edge(result, footage) if result else 0)

    result = drive(blinded(footage, range(50, 56)), watch=watch).mapper.solve(final=True)
    assert max(widest) > 130
    assert widest_edge(result, footage) < 90
    assert errors(result, footage.ground_truth).ate < 0.01
    assert (result.segments, len(result.frame_stamps_ns)) == (1, len(poses) - 6)


@pytest.mark.parametrize("config", [WITH_SENSOR, MONOCULAR], ids=["sensor", "monocular"])
def test_a_new_segment_is_merged_when_it_meets_the_map(config):
    poses = ROUND[:20] + ROUND[:6] + ROUND[55:8:-1]
    footage, segments = film(poses), []
    frames = blinded(footage, range(20, 26))
    run = drive(frames, config, watch=lambda m: segments.append((r := m.solve()) and r.segments))
    result = run.mapper.solve(final=True)
    assert 2 in segments
    assert (result.segments, len(result.frame_stamps_ns)) == (1, len(poses) - 6)
    assert errors(result, footage.ground_truth).ate < 0.01
    assert run.trackings[26].map_from_camera is None
    assert run.trackings[-1].map_from_camera is not None


def test_segments_that_never_meet_give_the_larger_one():
    footage = film(ROUND[:8] + ROUND[:6] + ROUND[50:75])
    config = override(WITH_SENSOR, {"mapping.loops": False})
    result = drive(blinded(footage, range(8, 14)), config).mapper.solve(final=True)
    assert result.segments == 2
    assert result.frame_stamps_ns.tolist() == footage.ground_truth.stamps_ns[14:].tolist()
    assert np.allclose(result.solution.translations[0], 0)


def test_frames_that_rest_on_a_withdrawn_loop_lose_their_poses():
    run = drive(film(ROUND[:12]))
    successor, culled = (Vertex.of(keyframe, keyframe.id) for keyframe in run.keyframes[:2])
    frames, log = [tracking.frame for tracking in run.trackings], FrameLog(Cache())
    for frame in frames:
        log.add(frame, None)
    own = [frame.stamp_ns for frame in frames if frame.keyframe == successor.id]
    log.hand_over(culled, successor, loop=7)
    log.withdraw({3})
    assert len(log.place([successor])[0]) > len(own)
    log.withdraw({7})
    assert log.place([successor])[0].tolist() == own
