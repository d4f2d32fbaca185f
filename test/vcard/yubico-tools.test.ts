import { createPublicKey, generateKeyPairSync, verify, X509Certificate } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { PivCard } from '../../src/piv/card.js';
import { FACTORY_MANAGEMENT_KEY, FACTORY_PIN } from '../../src/piv/defaults.js';
import * as objects from '../../src/piv/objects.js';
import { createCardFile, readCardFile } from '../../src/vcard/card-file.js';
import { describeNeeding } from '../support/needs.js';
import { startPcscd } from '../support/pcscd.js';
import { scratchFolder } from '../support/scratch.js';

const FACTORY_KEY = FACTORY_MANAGEMENT_KEY.toString('hex');
const MESSAGE = Buffer.from('a message');

describeNeeding(['pcscd'], "Yubico's tools on a virtual card", () => {
  let pcscd;
  let folder;
  const path = (name) => join(folder, name);

  async function outputOf(running) {
    const result = await running;
    expect(result, result.stderr).toMatchObject({ code: 0 });
    return result.stdout;
  }
  const ykman = (line, options = {}) => pcscd.ykman(['piv', ...line.split(' ')], { cwd: folder, ...options });
  const pivTool = (line) => pcscd.pivTool(line.split(' '), { cwd: folder });

  async function insertNew(options) {
    folder = scratchFolder();
    writeFileSync(path('message'), MESSAGE);
    const card = await createCardFile(path('card.json'), { serial: 31415926, ...options });
    await pcscd.insert(path('card.json'));
    return card;
  }

  /** A copy of the card as it is now, through our own host code. */
  const snapshot = async () => PivCard.select((await readCardFile(path('card.json'))).connect());

  function expectChain(card, slotPem, f9Pem, publicKey) {
    const [slot, f9, ca] = [slotPem, f9Pem, card.attestationCa].map((pem) => new X509Certificate(pem));
    expect(slot.publicKey.equals(publicKey)).toBe(true);
    expect([slot.verify(f9.publicKey), f9.verify(ca.publicKey)]).toEqual([true, true]);
    expect([slot.issuer, f9.issuer]).toEqual([f9.subject, ca.subject]);
  }

  beforeAll(async () => {
    pcscd = await startPcscd();
  });

  describe('ykman', () => {
    it('generates, signs, attests, stores its key where we find it, and resets', async () => {
      const card = await insertNew({ firmware: '5.4.3' });
      const secrets = `-m ${FACTORY_KEY} -P ${FACTORY_PIN}`;
      await outputOf(ykman(`keys generate -a ECCP256 -m ${FACTORY_KEY} 9a key.pem`));
      const publicKey = createPublicKey(readFileSync(path('key.pem')));
      await outputOf(ykman(`certificates generate ${secrets} -s CN=node-1 9a key.pem`));
      const attestation = await outputOf(ykman('keys attest 9a -'));
      expectChain(card, attestation, await outputOf(ykman('certificates export f9 -')), publicKey);
      await outputOf(ykman(`access change-management-key ${secrets} --generate --protect`));
      expect((await ykman(`keys generate -m ${FACTORY_KEY} 9d other.pem`)).stderr).toMatch(
        /Authentication.*failed/,
      );

      const piv = await snapshot();
      const signed = objects.parseCertificateObject(await piv.getObject(objects.certificateObject(0x9a)));
      expect(new X509Certificate(signed).verify(publicKey)).toBe(true);
      const admin = objects.parseAdminData(await piv.getObject(objects.OBJECTS.adminData));
      expect(admin).toMatchObject({ managementKeyStored: true, pukBlocked: false });
      await piv.verifyPin(FACTORY_PIN);
      const printed = objects.parsePrintedInformation(
        await piv.getObject(objects.OBJECTS.printedInformation),
      );
      expect(await piv.authenticate(printed.managementKey)).toBe(true);

      await outputOf(ykman('reset --force'));
      expect((await readCardFile(path('card.json'))).toJSON()).toEqual(card.toJSON());
    });

    it('uses the management key that we stored behind the PIN', async () => {
      await insertNew({ firmware: '4.3.7' });
      const transport = await (await pcscd.source.readers())[0].connect();
      const piv = await PivCard.select(transport);
      const key = Buffer.from('a key of twenty-four b..');
      await piv.authenticate(FACTORY_MANAGEMENT_KEY);
      await piv.putObject(
        objects.OBJECTS.printedInformation,
        objects.encodePrintedInformation({ managementKey: key }),
      );
      const admin = objects.encodeAdminData({ managementKeyStored: true, pukBlocked: true });
      await piv.putObject(objects.OBJECTS.adminData, admin);
      await piv.setManagementKey({ algorithm: '3des', key });
      await transport.close();
      expect(await outputOf(ykman('info'))).toMatch(/4\.3\.7[^]*protected by PIN/);
      await outputOf(ykman(`keys generate -a ECCP384 -P ${FACTORY_PIN} 9d key.pem`));
      expect((await ykman('keys generate -P 000000 9d other.pem')).stderr).toMatch(/2 tries left/);
    });
  });

  describe.each(['4.3.7', '5.2.7', '5.4.3'])('yubico-piv-tool on %s', (firmware) => {
    it('generates, signs, attests and resets', async () => {
      const card = await insertNew({ firmware });
      expect(await outputOf(pivTool('-a status'))).toMatch(new RegExp(`${firmware}[^]*31415926`));
      for (const algorithm of ['ECCP256', 'RSA2048']) {
        const publicKey = createPublicKey(await outputOf(pivTool(`-a generate -s 9c -A ${algorithm}`)));
        const sign = `--sign -s 9c -A ${algorithm} -i message -o signature`;
        expect((await pivTool(sign)).code).toBe(1);
        await outputOf(pivTool(`-a verify-pin -P ${FACTORY_PIN} ${sign}`));
        expect(verify('sha256', MESSAGE, publicKey, readFileSync(path('signature')))).toBe(true);
        const attestation = await outputOf(pivTool('-a attest -s 9c'));
        expectChain(card, attestation, await outputOf(pivTool('-a read-certificate -s f9')), publicKey);
      }
      expect((await pivTool('-a reset')).code).toBe(1);
      for (let attempt = 0; attempt < 3; attempt++) {
        await pivTool('-a verify-pin -P 000000');
        await pivTool('-a change-puk -P 000000 -N 000000');
      }
      await outputOf(pivTool('-a reset'));
      expect((await readCardFile(path('card.json'))).toJSON()).toEqual(card.toJSON());
    });
  });

  it.each([
    ['ec', { namedCurve: 'P-384' }, 'sha384'],
    ['rsa', { modulusLength: 2048 }, 'sha256'],
  ])('signs with an imported %s key, and does not attest it', async (type, parameters, hash) => {
    await insertNew({ firmware: '5.4.3' });
    const { privateKey, publicKey } = generateKeyPairSync(type, {
      ...parameters,
      privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
      publicKeyEncoding: { type: 'spki', format: 'pem' },
    });
    writeFileSync(path('private.pem'), privateKey);
    await outputOf(pivTool('-a import-key -s 9e -i private.pem'));
    const piv = await snapshot();
    expect(await piv.keyMetadata(0x9e)).toMatchObject({ origin: 'imported' });
    expect(verify(hash, MESSAGE, publicKey, await piv.sign(0x9e, createPublicKey(publicKey), MESSAGE))).toBe(
      true,
    );
    expect(await piv.attest(0x9e)).toBeUndefined();
  });

  it('resets a 5.7 card, whose AES key these old tools cannot use', async () => {
    const card = await insertNew({ firmware: '5.7.4', managementAlgorithm: '3des' });
    await outputOf(pivTool('-a generate -s 9a -A ECCP256'));
    await outputOf(ykman('reset --force'));
    const { keys, managementKey } = (await readCardFile(path('card.json'))).toJSON();
    expect([keys, managementKey.algorithm]).toEqual([card.toJSON().keys, 'aes192']);
  });
});
