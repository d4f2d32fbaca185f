import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { luksAccepts } from '../support/luks.js';
import { describeNeeding } from '../support/needs.js';
import { expectSameTrail, refusal } from './checks.js';
import { RELEASES } from './releases.js';
import { releasedSite } from './site.js';

const IMAGE = 'staged/disk.img';

const keyFiles = (holders) => `--key holders/${holders}-2.pem --key holders/${holders}-3.pem`;

/** A disk changes its key, and cryptsetup or ZFS takes only the new one. A file's key is in use elsewhere, and stays. */
async function expectRekeyed(site, node, env = {}) {
  for (const [volume, key] of Object.entries(await node.keys(env))) {
    const [kind, place] = volume.split(':');
    const former = node.recordedKeys[volume];
    const accepts = {
      luks: (hex) => luksAccepts(site.path(place), Buffer.from(hex, 'hex')),
      zfs: (hex) => site.zfs.withState(({ datasets }) => datasets[place].key.hex === hex),
    }[kind];
    if (accepts) expect([accepts(key), accepts(former)], volume).toEqual([true, false]);
    else expect(key, volume).toBe(former);
  }
}

const passphraseOpens = (site) => luksAccepts(site.path(IMAGE), readFileSync(site.path('passphrase')));

/** The kinds of volume that the holders open, on a node whose card is gone. No node has two of a kind. */
async function recoveredBy(node, holders) {
  const { code, stderr } = await node.run(`recover --no-open ${keyFiles(holders)}`, {
    KBM_CARD: 'no reader',
  });
  return { code, stderr, kinds: (stderr.match(/(?<=^Recovered the key of )\w+/gm) ?? []).sort() };
}

for (const release of RELEASES) {
  describeNeeding(['cryptsetup'], `the nodes that ${release} left`, () => {
    it('finish their rotation, after which the new holders open every volume and the old none', async () => {
      const site = await releasedSite(release);
      const { configurations } = site.recorded;
      const nodes = ['staged', 'waiting', 'locked'].map(site.node);
      const [staged, waiting, locked] = nodes;
      const sync = (some) => Promise.all(some.map((node) => node.succeed('sync')));
      const activate = `kbmctl recovery activate ${configurations.new}`;
      const server = await site.serve();
      expect(await site.run(activate)).toMatchObject(refusal(/stag/));

      await site.succeed(`kbmctl pivtoken policy ${locked.guid} default`);
      await sync([waiting, locked]);
      await site.succeed(activate);
      await sync(nodes);
      expect(await site.list('recovery list')).toMatchObject([
        { uuid: configurations.old, state: 'expired' },
        { uuid: configurations.new, state: 'active' },
      ]);
      await Promise.all([expectSameTrail(site), ...nodes.map((node) => expectRekeyed(site, node))]);
      expect(passphraseOpens(site)).toBe(true);

      await server.stop();
      await Promise.all(
        [staged, waiting].map(async (node) => {
          const kinds = Object.keys(node.recordedKeys).map((volume) => volume.split(':')[0]);
          expect(await recoveredBy(node, 'old')).toMatchObject({ ...refusal(/2 shares short/), kinds: [] });
          expect(await recoveredBy(node, 'new')).toMatchObject({ code: 0, kinds: kinds.sort() });
        }),
      );
    });

    it('hold the staged key that the release sealed to the new holders', async () => {
      const site = await releasedSite(release);
      const open = (holders) => site.run(`kbmadm ebox open staged/app.ebox.staged ${keyFiles(holders)}`);
      const { code, bytes } = await open('new');
      expect([code, bytes.toString('hex')]).toEqual([
        0,
        site.node('staged').recordedKeys['file:staged/app.ebox'],
      ]);
      expect(await open('old')).toMatchObject({ code: 1, stdout: '' });
    });

    it('come back from a lost card with two holders, not with one, and replace it', async () => {
      const site = await releasedSite(release);
      const node = site.node('staged');
      await site.serve();
      await site.succeed('kbm-vcard create spare.card --firmware 5.7.4 --serial 1500 --ca-dir card-ca');
      const spare = { KBM_CARD: 'virtual:spare.card', KBM_PIN: site.recorded.holderPin };
      const recover = 'recover --no-open --key holders/old-2.pem';
      expect(await node.run(recover, spare)).toMatchObject(refusal(/1 share short/));

      await node.succeed(`${recover} --holder-card virtual:holders/old-1.card`, spare);
      await expectRekeyed(site, node, spare);
      expect(passphraseOpens(site)).toBe(true);
      expect((await node.run('unlock --check')).code).toBe(1);
      const { card } = JSON.parse((await node.succeed('status --json', spare)).stdout);
      expect(await site.list(`pivtoken history ${node.guid}`)).toMatchObject([{ replaced_by: card.guid }]);
    });
  });
}
