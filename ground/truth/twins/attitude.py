from scipy.spatial.transform import Rotation

from flightsw.records import Array
from ground.data.readings import Channel
from ground.truth.twins.twin import Motion, Twin


class AttitudeTwin(Twin):
    def read(self, motion: Motion, normal: Array) -> Channel:
        error = Rotation.from_rotvec(self.bias + self.noise * normal[0])
        return Channel(motion.time_ns, (motion.attitude * self.mount * error).as_quat())
