import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { describeNeeding, interopData } from '../support/needs.js';
import { execute } from '../support/zfs/commands.js';
import { pipeline } from '../support/zfs/copies.js';
import { emptyState, powerCut } from '../support/zfs/model.js';

const UNUSED = 'a form of the command that kbm never runs';

/** Scenarios, or steps of them by number, that the stand-in is not held to. */
const LEFT_OUT = {
  'no-pools': { [UNUSED]: [3, 5, 8, 12] },
  'export-import': { [UNUSED]: [8, 18, 19, 20, 21, 22, 23, 24] },
  'mount-unload': { 'open files are not modelled': [9, 10] },
  'find-datasets': { 'the output lists snapshots': [0, 1], [UNUSED]: [8] },
  'set-properties': { 'a malformed command line': [37] },
  'channel-program': 'kbm runs no channel programs',
  'missing-dataset': { 'kbm refuses malformed names itself': [17, 18] },
  'full-pool': { 'free space is not modelled': [3] },
  'channel-program-promote': { 'the result of a channel program': [5] },
  'power-cut': { 'the result of a channel program': [44] },
  'foreign-hostid': 'kbm imports no pools',
  'change-key-with-user-property': 'an unreleased version of ZFS',
};

/** Kinds of step that are left out everywhere. */
function generalReason({ argv, uid }) {
  if (!['zfs', 'zpool'].includes(argv[0])) return 'not zfs or zpool';
  if (uid !== undefined || ['allow', 'unallow'].includes(argv[1])) return 'permissions are not modelled';
  if (argv.some((arg) => arg.includes('@')) && !['snapshot', 'clone'].includes(argv[1]))
    return 'of snapshots, only the names are modelled';
  return ['program', 'version'].includes(argv[1]) ? UNUSED : undefined;
}

function isLeftOut(scenario, index, step) {
  const listed = LEFT_OUT[scenario] ?? {};
  return typeof listed === 'string' || Object.values(listed).flat().includes(index) || generalReason(step);
}

/** What is not compared, and still changes later answers. */
function applyOutsideEffect(state, { event, argv = [], path, contentHex }) {
  if (event === 'the kernel module is loaded') state.moduleLoaded = true;
  if (event === 'power-cut') powerCut(state);
  if (event === 'write-file') state.keyFiles[`file://${path}`] = contentHex;
  if (argv[0] === 'rm') delete state.keyFiles[`file://${argv[1]}`];
  if (argv.join(' ') === 'zfs destroy -R plain/enc@c') delete state.datasets['plain/clone'];
  if (argv[2]?.startsWith('zfs send')) pipeline(state, argv[2]);
}

const withoutUsage = (stderr) => stderr.split(/^usage:/m)[0];

describeNeeding(['interop-data'], 'the ZFS stand-in', () => {
  it.each([
    ['zfs-recordings.json', { compared: 392, leftOut: 133 }],
    ['zfs-recordings-2.json', { compared: 80, leftOut: 13 }],
  ])('answers as OpenZFS 2.3.9 did in %s: the same exit code, output and errors', (file, expected) => {
    const { scenarios } = JSON.parse(readFileSync(interopData(file), 'utf8'));
    const states = new Map();
    const count = { compared: 0, leftOut: 0 };
    for (const { name, continuesFrom, steps } of scenarios) {
      const state = structuredClone(states.get(continuesFrom)) ?? {
        ...emptyState(),
        moduleLoaded: name !== 'module-not-loaded',
      };
      for (const [index, step] of steps.entries()) {
        applyOutsideEffect(state, step);
        if (step.event) continue;
        if (isLeftOut(name, index, step)) {
          count.leftOut++;
          continue;
        }
        const [program, ...args] = step.argv;
        expect(
          execute(state, program, args, Buffer.from(step.stdinHex, 'hex')),
          `${name}, step ${index}`,
        ).toEqual({
          code: step.exitCode,
          stdout: step.stdout,
          stderr: withoutUsage(step.stderr),
        });
        count.compared++;
      }
      states.set(name, state);
    }
    expect(count).toEqual(expected);
  });
});
