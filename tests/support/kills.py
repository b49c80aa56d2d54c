"""Kill a server again and again under load. The tests and the fault benchmark share this."""

import time

import numpy as np

from tests.support.forked import ForkedServer
from tests.support.instruments import Instruments

LONGEST_RESPITE = 0.1


def survive_kills(store_url, kills, seed=0, after_each=lambda: None):
    """Each kill comes at a random moment once every instrument is at work again. Gives an Audit."""
    generator = np.random.default_rng(seed)
    # Snapshots are frequent so that kills also land while one is being written.
    with ForkedServer(store_url, "--snapshot-every", 7) as server:
        with Instruments(server.address, seed=seed) as instruments:
            for _ in range(kills):
                instruments.wait_until_all_are_answered()
                time.sleep(generator.uniform(0, LONGEST_RESPITE))
                server.kill()
                server.start()
                after_each()
        # The audit must see what is on disk, not what is in memory.
        server.kill()
        server.start()
        return instruments.audit(server.address)
