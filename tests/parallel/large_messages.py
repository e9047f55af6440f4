"""Every collective, on ranks whose MPI refuses large messages as Open MPI does at 2 GiB."""

import pickle

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from mfinv.operators import Halo
from mfinv.parallel import Team, _team

LIMIT = 800  # bytes


class Limited(MPI.Intracomm):
    def allgather(self, value):
        assert self.size * len(pickle.dumps(value)) <= LIMIT
        return super().allgather(value)

    def Allreduce(self, own, total):
        assert own.nbytes <= LIMIT
        super().Allreduce(own, total)

    def Allgatherv(self, own, every):
        assert every[0].nbytes <= LIMIT
        super().Allgatherv(own, every)

    def Isend(self, values, rank):
        assert values.nbytes <= LIMIT
        return super().Isend(values, rank)


def check():
    usual = _team._LARGEST_MESSAGE, pkl5._bigmpi.blocksize
    _team._LARGEST_MESSAGE, pkl5._bigmpi.blocksize = LIMIT // 8, LIMIT
    team = Team(Limited(MPI.COMM_WORLD))
    every = np.random.default_rng(0).normal(size=(team.size, 111, 3))
    own = every[team.rank]
    np.testing.assert_array_equal(team.gather(own), every)
    np.testing.assert_array_equal(team.first(own), every[0])
    np.testing.assert_array_equal(team.exchange([own] * team.size), every)
    np.testing.assert_array_equal(team.stack(own, [111] * team.size), np.vstack(every))
    np.testing.assert_allclose(team.total(own), every.sum(axis=0))
    halo = Halo.within(100.0, own, team)
    rows = halo.extend(own)
    np.testing.assert_array_equal(rows, np.vstack([own, *np.delete(every, team.rank, 0)]))
    np.testing.assert_allclose(halo.fold(rows), team.size * own)
    _team._LARGEST_MESSAGE, pkl5._bigmpi.blocksize = usual
