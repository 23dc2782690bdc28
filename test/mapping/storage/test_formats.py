"""Maps as released versions wrote them. These files are never written again.

Each holds the first 16 frames of ARC: a checkpoint after 10, and the rest as they arrived.
"""

import shutil
from pathlib import Path

import pytest
from driving import WITH_SENSOR, drive, errors, film

from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.sim.room import loop, pinhole

ARC, CAMERA = loop(26, laps=0.15), pinhole(160, 120)


@pytest.mark.parametrize("version", [1])
def test_a_released_map_opens_whole_and_mapping_goes_on(tmp_path, version):
    path = shutil.copy(Path(__file__).with_name("formats") / f"version_{version}.db", tmp_path)
    with MapStore(Path(path)) as store:
        mapper = Mapper.restore(WITH_SENSOR, store.keyframes(), store.state())
        for frame in store.frames():
            mapper.add_frame(frame)
    footage = film(ARC, camera=CAMERA)
    assert mapper.solve().frame_stamps_ns.tolist() == footage.ground_truth.stamps_ns[:16].tolist()
    assert len(mapper.cloud().points) > 5000

    drive((footage[k] for k in range(16, 26)), camera=CAMERA, mapper=mapper, session=1)
    result = mapper.solve(final=True)
    assert (len(result.frame_stamps_ns), result.certificate.certified) == (26, True)
    assert errors(result, footage.ground_truth).ate < 0.01
