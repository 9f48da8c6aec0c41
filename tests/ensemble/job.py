"""`python job.py OUT [PORT INDEX [FAULT]]`: a run for the tests of devices and hosts, which stay on loopback."""

import os
import sys

import jax

import rwjax as rw

MODEL = rw.LatticeModel(rw.Lattice((15, 4)), move=rw.Move(0.5), death=rw.Death(0.05))
WATCHED = [rw.observe.Profile(), rw.observe.Moments(), rw.observe.Snapshots(40)]


def imitate(opinions, random):
    voter = random.integer(len(opinions))
    return opinions.at[voter].set(opinions[voter - 1])


OWN = rw.StepModel(lambda state, key, parameters: rw.sequentially(imitate, state, attempts=len(state), key=key))


def run(**keys):
    if os.environ.get("OWN_MODEL"):
        return rw.simulate(OWN, jax.numpy.arange(30), [0, 10], generator="wyrand", realisations=101, **keys)
    return rw.simulate(MODEL, rw.Block(x=(5, 9)), [0, 10], observe=WATCHED, **{"realisations": 101} | keys)


def main(out, port=None, index=None, fault=None):
    from rwjax.ensemble import hosts

    if port:
        jax.config.update("jax_cpu_collectives_implementation", None)
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
    if fault:
        hosts.PATIENCE, work = 4.0, hosts.Team._work
        if index == "1":
            hosts.Team._work = lambda team, *order: os._exit(9) if team.round > 1 else work(team, *order)
    try:
        rw.save(run(checkpoint=f"{out}.npz"), out)
    except rw.RunError as error:
        print(error, file=sys.stderr, flush=True)
        os._exit(1)


if __name__ == "__main__":
    main(*sys.argv[1:])
