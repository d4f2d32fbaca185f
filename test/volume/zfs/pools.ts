import { resolveVolume } from '../../../src/volume/resolve.js';
import { discoverZfs } from '../../../src/volume/zfs/discover.js';
import { createPool } from '../../../src/volume/zfs/pool.js';
import { cutAt, cuttingRunner, PowerCut } from '../../support/volume-cuts.js';
import { FIRST } from '../sealed.js';

export const ACTIVE = 'com.joyent.kbm:ebox';
export const RAW = '-o encryption=on -o keyformat=raw';
export const base64 = ({ ebox }) => ebox.toString('base64');
const PROPERTIES = `${ACTIVE},com.joyent.kbm:stagedebox,kbm:activating,kbm:live,rfd77:ebox,rfd77:ebox.new`;
const lines = (text) => text.split('\n').filter(Boolean);
const names = (found) => found.map(({ name }) => name.slice('zfs:'.length));

/** Ways to look at a machine's datasets. `writes` lists what its volumes have written. */
export function watching(machine) {
  const writes = [];
  const run = (command) => {
    if (command.writes) writes.push(command.args.join(' '));
    return machine.run(command);
  };
  return {
    ...machine,
    writes,
    volume: (name, cutter = cutAt()) => resolveVolume(`zfs:${name}`, cuttingRunner(run, cutter)),
    /** In the order in which they were mounted. */
    mounted: () => lines(machine.zfs('mount')).map((line) => line.split(' ')[0]),
    /** Each property of kbm's or pivy's that is set, after its dataset. */
    ours: () =>
      lines(machine.zfs(`get -H -o name,property -s local,received -t filesystem,volume ${PROPERTIES}`))
        .map((line) => line.replace('\t', ' '))
        .sort(),
    async found() {
      const { volumes, copies } = await discoverZfs(run);
      return { volumes: names(volumes), copies: names(copies) };
    },
  };
}

/** The pool `tank`, enrolled with FIRST, and the unencrypted `plain`. */
export async function withPools(newZfs) {
  const machine = watching(newZfs());
  await createPool(['tank', '/dev/vda'], FIRST, machine.run);
  machine.zpool('create plain /dev/vdb');
  return { ...machine, tank: machine.volume('tank') };
}

/** Stops `job` at each of its writes in turn, without a reboot. Returns the number of cuts. */
export async function atEveryCut({ save, restore }, job, afterCut) {
  const start = save();
  for (let point = 0; ; point++) {
    restore(start);
    const cutter = cutAt(point);
    await job(cutter).catch((error) => {
      if (!(error instanceof PowerCut)) throw error;
    });
    if (!cutter.happened) return point;
    await afterCut();
  }
}
