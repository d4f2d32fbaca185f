import { expect, it } from 'vitest';
import { provision } from '../../../src/agent/enrolment/provision.js';
import { sync } from '../../../src/agent/rotation/sync.js';
import { readSettings } from '../../../src/server/settings.js';
import { DAY } from '../../support/clocks.js';
import { fileVolume, startServerWithHolders, testNode } from '../../support/node.js';
import { serverFolder } from '../../support/server.js';

it('rekeys after 90 days, and neither a sync nor an enrolment does so sooner', async () => {
  const server = await startServerWithHolders({ settings: { rekeyInterval: undefined } });
  const node = await testNode(server);
  const volumes = [fileVolume(), fileVolume()];
  await node.enroll([volumes[0]]);
  const { active } = await volumes[0].inspect();
  server.clock.advance(89 * DAY);
  await provision(node.context());
  await node.enroll([volumes[0]], { format: false });
  await node.enroll([volumes[1]]);
  expect(await sync(node.context(), volumes)).toMatchObject({ changed: [], failures: [] });
  expect((await volumes[0].inspect()).active).toEqual(active);
  server.clock.advance(2 * DAY);
  expect(await sync(node.context(), volumes)).toMatchObject({ changed: volumes, failures: [] });
});

it("takes its own setting, or else the site's recoveryTokenDuration", async () => {
  const { dir } = await serverFolder();
  const inDays = async (env) => {
    const { rekeyInterval, recoveryTokenDuration } = await readSettings(dir, { env });
    return [rekeyInterval / 86_400, recoveryTokenDuration / 86_400];
  };
  expect(await inDays({})).toEqual([90, 1]);
  expect(await inDays({ KBMAPI_RECOVERY_TOKEN_DURATION: '86400' })).toEqual([1, 1]);
  expect(await inDays({ KBMAPI_RECOVERY_TOKEN_DURATION: '2d', KBMAPI_REKEY_INTERVAL: '30' })).toEqual([
    30, 2,
  ]);
  await expect(inDays({ KBMAPI_REKEY_INTERVAL: '0' })).rejects.toThrow(/KBMAPI_REKEY_INTERVAL must be/);
});
