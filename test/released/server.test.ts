import { X509Certificate } from 'node:crypto';
import { copyFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { describeNeeding } from '../support/needs.js';
import { authenticator } from '../support/operators.js';
import { newPostgresDatabase, onEachEngine } from '../support/postgres.js';
import { expectSameKeys, expectSameRows, expectSameTrail, expectWhole, refusal } from './checks.js';
import { RELEASES } from './releases.js';
import { releasedSite } from './site.js';

const DAY = 86_400;

/** Gives the server the master key of some other installation. */
async function swapMasterKey(site) {
  await site.succeed('kbmapi init --dir other --database other.db');
  copyFileSync(site.path('other/master.key'), site.path('server/master.key'));
}

async function useOperatorSecrets({ recorded, clock, run, succeed }) {
  const { token, totp } = recorded.operators;
  const self = await succeed('kbmctl operator whoami --json', { env: { KBMAPI_TOKEN: token } });
  expect(JSON.parse(self.stdout)).toMatchObject({ name: 'enrolled' });

  const as = (name) => ({
    env: {
      KBMAPI_IDENTITY: `operators/${name}`,
      KBMAPI_TOTP_CODE: authenticator({ clock }, totp[name]).near(1),
    },
  });
  const withCode = as('enrolled');
  await succeed('kbmctl operator token create', withCode);
  expect(await run('kbmctl operator token create', withCode)).toMatchObject(refusal(/code has been used/));
  await succeed('kbmctl operator totp --confirm', as('offered'));
}

async function useNodeCa(site) {
  await site.node('staged').succeed('cert --pem node.pem');
  const certificate = new X509Certificate(readFileSync(site.path('node.pem')));
  expect(certificate.verify(new X509Certificate(site.recorded.nodeCa).publicKey)).toBe(true);
  expect(await site.node('waiting').run('cert --pem other.pem')).toMatchObject(refusal(/vouch/));
}

async function useHistory(site) {
  const node = site.node('removed');
  await site.succeed(`kbmctl pivtoken restore ${node.guid}`);
  expect(await node.run('unlock --check')).toMatchObject(refusal(/is locked/));
  await site.succeed(`kbmctl pivtoken policy ${node.guid} default`);
  expect(await node.keys()).toEqual(node.recordedKeys);
}

const useOtherSecrets = (site) => Promise.all([useOperatorSecrets(site), useNodeCa(site), useHistory(site)]);

for (const release of RELEASES) {
  describeNeeding(['cryptsetup'], `the server that ${release} left`, () => {
    it('opens whole', async () => {
      const site = await releasedSite(release);
      await site.serve();
      await expectWhole(site);
    });

    it.each([
      ['a day before', -DAY],
      ['ten years after', 3653 * DAY],
    ])('loses nothing with a clock %s the recording', async (_when, secondsAfter) => {
      const site = await releasedSite(release, { secondsAfter });
      await site.serve();
      await Promise.all([expectSameTrail(site), expectSameKeys(site)]);
      await expectSameRows(site);
    });

    // A token lasts a year at most, and the offer of an authenticator 15 minutes.
    it("honours its operators' secrets, its node CA and its history", async () => {
      const site = await releasedSite(release, { secondsAfter: 60 });
      await site.serve();
      await useOtherSecrets(site);
    });

    it('moves to a new master key with every secret, and then refuses the old key', async () => {
      const site = await releasedSite(release, { secondsAfter: 60 });
      const oldKey = readFileSync(site.path('server/master.key'));
      await site.succeed('kbmapi rotate-master-key --dir server');
      const server = await site.serve();
      await expectSameRows(site, /^sealed_|^master_key_id$/);
      await Promise.all([expectSameTrail(site), expectSameKeys(site)]);
      await useOtherSecrets(site);

      await server.stop();
      writeFileSync(site.path('server/master.key'), oldKey);
      expect(await site.run('kbmapi backup --dir server new.backup')).toMatchObject(refusal(/master key/));
    });

    it('does not start under the wrong master key, and is none the worse for it', async () => {
      const site = await releasedSite(release);
      await swapMasterKey(site);
      const serving = await site.run('kbmapi serve --dir server --listen https://127.0.0.1:0');
      expect(serving).toMatchObject(refusal(/master key/));
      await expectSameRows(site);
    });

    onEachEngine('its backup', (engine) => {
      it('restores whole into an empty database', async () => {
        const site = await releasedSite(release);
        rmSync(site.path('server/kbmapi.db'));
        if (engine === 'postgres') site.env.KBMAPI_DATABASE = await newPostgresDatabase();
        await site.succeed('kbmapi restore --dir server server.backup');
        await site.serve();
        await expectWhole(site);
      });
    });

    it('refuses its backup under the wrong master key, or with a lock edited out', async () => {
      const site = await releasedSite(release);
      const edited = readFileSync(site.path('server.backup'), 'utf8').replaceAll('"locked"', '"auto"');
      writeFileSync(site.path('edited.backup'), edited);
      const restore = (file) => site.run(`kbmapi restore --dir server ${file} --yes`);
      expect(await restore('edited.backup')).toMatchObject(refusal(/has been changed/));
      await swapMasterKey(site);
      expect(await restore('server.backup')).toMatchObject(refusal(/not the master key/));
      await expectSameRows(site);
    });
  });
}
