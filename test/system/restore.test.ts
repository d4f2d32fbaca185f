import { expect, it } from 'vitest';
import { VolumeKeys } from '../../src/agent/keys/volume-keys.js';
import { startSite, WAYS_BACK } from '../support/restore.js';

it('keeps the eleventh node from its old holders while ten others repeat the rotation', async () => {
  const site = await startSite({ size: 11 });
  const [last, ...others] = site.nodes;
  const [volume] = last.volumes;
  const retired = await last.keyOf(volume);
  const goBack = await WAYS_BACK['kbmapi restore'](site.server);
  await site.rotate('B');
  await goBack();

  for (const action of ['stage', 'activate']) {
    await site.order(action, 'B');
    // Their polls take all ten places.
    for (const { client, guid, context, volumes } of others) {
      const { signer } = await new VolumeKeys(context()).presentCard([(await volumes[0].inspect()).active]);
      await client.hasNewDesiredState(guid, { version: 'old' }, { signer });
    }
    expect((await site.show('B')).transition).toMatchObject({ working: 10, waiting: 1 });
    const { changed } = await last.sync();
    expect([changed.length, await volume.accepts(retired)]).toEqual([0, false]);
    for (const node of [...others, last]) {
      await node.sync();
      expect((await node.holders())[0]).toMatch(/^B/);
    }
    expect((await site.show('B')).transition).toMatchObject({ state: 'finished', done: 11 });
  }
  for (const node of site.nodes) expect(await node.holders()).toEqual(['B']);
  expect(await site.listed()).toEqual([]);
});
