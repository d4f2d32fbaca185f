import { expect, it } from 'vitest';
import { KbmapiClient } from '../../../src/client/client.js';
import { templateText } from '../../support/api.js';
import { start, until } from '../../support/processes.js';
import { startFleet } from '../../support/rotation.js';
import { startServerProcess } from '../../support/server.js';
import { jsonLines, kbmctlFor, scratchFile } from '../../support/kbmctl.js';

async function setUp(size) {
  const fleet = await startFleet(size);
  /** Starts a command, and returns once it is showing progress. */
  async function following(args) {
    const running = start('kbmctl', `recovery ${args}`.split(' '), { env: fleet.server.env });
    await running.waitFor(/ done/);
    return running;
  }
  return { ...fleet, following, ...kbmctlFor(fleet.server) };
}

it('rotates with --wait, a canary first, and goes back', async () => {
  const { nodes, first, second, following, stateOf } = await setUp(2);
  async function complete(args, some = nodes) {
    const running = await following(args);
    for (const node of some) await node.sync();
    const { code, stdout, stderr } = await running.finished;
    expect(code, stderr).toBe(0);
    return stdout;
  }
  expect(await complete(`stage --wait ${second}`)).toBe('stage finished: 2 of 2 nodes done.\n');
  expect(await complete(`activate -w -p ${nodes[0].guid} ${second}`, [nodes[0]])).toContain(
    '1 of 1 node done',
  );
  expect(await stateOf(second)).toBe('staged');
  await complete(`activate -w ${second}`);
  expect(await stateOf(second)).toBe('active');
  await complete(`deactivate -w ${second}`);
  await complete(`unstage -w ${second}`);
  expect([await stateOf(first), await stateOf(second)]).toEqual(['active', 'created']);
});

it('names the nodes that fail or stay silent, and exits 1', async () => {
  const { nodes, second, following, timePasses, run } = await setUp(3);
  const running = await following(`stage --wait ${second}`);
  await nodes[0].sync();
  await nodes[1].fail(await nodes[1].desired(), 'no space\u001b[2J');
  await running.waitFor(new RegExp(`node ${nodes[1].cn_uuid} failed: no space`));
  await timePasses();
  const { code, stdout, stderr } = await running.finished;
  expect(code).toBe(1);
  expect(stdout).toMatch(
    new RegExp(`^CN_UUID.*\n${nodes[1].cn_uuid}.* failed +no space.*\n${nodes[2].cn_uuid}.* silent`),
  );
  expect(stderr).toContain(
    'error (TransitionStalled): stage has stalled: 1 of 3 nodes done, 1 failed, 1 silent',
  );
  expect(stdout + stderr).not.toContain('\u001b');

  const forced = await run(`recovery stage --force --wait ${second}`);
  expect([forced.code, forced.stderr]).toEqual([1, expect.stringContaining('NodesLeftBehind')]);
});

it('takes a cancellation for failure, except in cancel itself', async () => {
  const { second, following, out, progress } = await setUp(2);
  const running = await following(`stage --wait --concurrency 1 ${second}`);
  expect(await progress(second)).toMatchObject({ concurrency: 1, state: 'running' });
  expect(await out(`recovery cancel --wait ${second}`)).toBe('stage cancelled: 0 of 2 nodes done.\n');
  expect(await running.finished).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('TransitionCancelled'),
  });
});

it('adds and stages in one command, and watches without a key', async () => {
  const { nodes, following, out } = await setUp(1);
  const running = await following(`add --force --stage --wait ${scratchFile(templateText(3))}`);
  await nodes[0].sync();
  const { stdout } = await running.finished;
  const [, uuid] = /^Recovery configuration created \((.*)\)\.\nstage finished/.exec(stdout);
  const events = jsonLines(await out(`recovery watch -j ${uuid}`, { env: { KBMAPI_IDENTITY: '' } }));
  expect(events).toMatchObject([{ event: 'END', ok: true }]);
});

it('reactivates a configuration that has expired, and cannot expire the one in use', async () => {
  const { first, second, complete, run, out, stateOf } = await setUp(1);
  for (const action of ['stage', 'activate']) await complete(action, second);
  expect(await stateOf(first)).toBe('expired');
  expect(await out(`recovery reactivate --wait ${first}`)).toBe('done\n');
  expect(await stateOf(first)).toBe('created');
  expect((await run(`recovery expire --yes ${second}`)).stderr).toContain('error (InvalidArgument)');
  expect(await stateOf(second)).toBe('active');
});

it('goes on watching when the server is killed and another takes its place', async () => {
  const { server, nodes, second, following } = await setUp(2);
  const doomed = await startServerProcess({ folder: server.folder });
  const running = await following(`stage --wait --url ${doomed.url},${server.url} ${second}`);
  await nodes[0].sync();
  await doomed.stop('SIGKILL');
  await running.waitFor(/lost the server; reconnecting/);
  await nodes[1].sync();
  expect(await running.finished).toMatchObject({ code: 0, stdout: 'stage finished: 2 of 2 nodes done.\n' });
});

it("wakes the client's long poll, and counts its report", async () => {
  const { server, nodes, second, begin, stateOf } = await setUp(1);
  const [{ guid, signer }] = nodes;
  const client = new KbmapiClient({ urls: [server.url], ca: server.ca, signer });
  const polling = client.getDesiredState(guid, {
    version: (await client.getDesiredState(guid)).version,
    wait: 600,
  });
  await begin('stage', second);
  const { version, active, staged } = await polling;
  expect(staged.recovery_configuration).toBe(second);
  await client.reportState(guid, { version, active: active.uuid, staged: staged.uuid });
  await until(async () => (await stateOf(second)) === 'staged');
});
