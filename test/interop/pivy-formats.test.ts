import { createPrivateKey } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { EcPrivateKey, ecToKeyObject } from '../../src/common/crypto/ec.js';
import { formatSshKey } from '../../src/common/crypto/ssh-key.js';
import { armor, dearmor } from '../../src/ebox/armor.js';
import { encodeBox, openBox, parseBox } from '../../src/ebox/box.js';
import {
  createChallenge,
  createResponse,
  openChallenge,
  openResponse,
  parseChallenge,
} from '../../src/ebox/challenge.js';
import { encodeEbox, openPart, parseEbox, recoverEbox, templateOf } from '../../src/ebox/ebox.js';
import { encodeTemplate, parseTemplate } from '../../src/ebox/template.js';
import { describeNeeding, interopData } from '../support/needs.js';

const read = (file) => readFileSync(interopData('pivy', file));
const named = (list, name) => list.find((entry) => entry.name === name);
const fromPem = (pem) => EcPrivateKey.fromKeyObject(createPrivateKey(pem));
const hex = (bytes) => bytes?.toString('hex') ?? null;

describeNeeding(['interop-data'], 'what pivy wrote', () => {
  const manifest = JSON.parse(read('manifest.json').toString());
  const privateKey = (name) => fromPem(manifest.keys[name].privateKeyPem);

  function expectSecrets(recovered, entry) {
    expect([hex(recovered.key), hex(recovered.recoveryToken), recovered.badParts]).toEqual([
      entry.key,
      entry.recoveryToken,
      [],
    ]);
  }

  it.each(manifest.boxes)('box $name opens', async (entry) => {
    const box = parseBox(dearmor(read(entry.file)));
    expect(box).toMatchObject({ cipher: entry.cipher, kdf: entry.kdf });
    expect(box.address).toEqual(
      entry.guid ? { guid: entry.guid.toUpperCase(), slot: parseInt(entry.slot, 16) } : undefined,
    );
    expect(hex(await openBox(box, privateKey(entry.key)))).toBe(entry.plaintext);
    if (entry.version === 2) expect(encodeBox(box)).toEqual(read(entry.file));
  });

  it.each(manifest.templates)('template $name is read, and rewritten byte for byte', (entry) => {
    const template = parseTemplate(dearmor(read(entry.file)));
    expect(template.configs.map(({ type, required, parts }) => [type, required, parts.length])).toEqual(
      entry.configs.map(({ type, n, parts }) => [type, n, parts.length]),
    );
    const expectedParts = entry.configs.flatMap(({ parts }) => parts);
    for (const [index, part] of template.configs.flatMap(({ parts }) => parts).entries()) {
      const { guid, slot, name, key, cak } = expectedParts[index];
      expect([part.guid, part.slot.toString(16), part.name ?? null]).toEqual([
        guid.toUpperCase(),
        slot,
        name,
      ]);
      expect(formatSshKey(ecToKeyObject(part.key))).toBe(manifest.keys[key].sshPublicKey);
      expect(part.cak && formatSshKey(part.cak)).toBe(manifest.keys[cak]?.sshPublicKey);
    }
    expect(armor(encodeTemplate(template))).toBe(read(entry.file).toString());
  });

  it.each(manifest.eboxes)('ebox $name opens by every configuration and share', async (entry) => {
    const bytes = dearmor(read(entry.file));
    const ebox = parseEbox(bytes);
    const template = named(manifest.templates, entry.template);
    expect(ebox.version).toBe(entry.version);
    expect(encodeTemplate(templateOf(ebox))).toEqual(dearmor(read(template.file)));
    for (const [index, { type, required, parts }] of ebox.configs.entries()) {
      const keys = template.configs[index].parts.map(({ key }) => privateKey(key));
      const opened = await Promise.all(parts.map((part, at) => openPart(part, keys[at])));
      expect(opened.map(hex)).toEqual(entry.sharesByConfig[index] ?? [entry.key]);
      if (type === 'primary') continue;
      for (let mask = 0; mask < 2 ** parts.length; mask++) {
        const shares = new Map(
          opened.map((share, at) => [at + 1, share]).filter((_, at) => mask & (1 << at)),
        );
        if (shares.size < required) expect(recoverEbox(ebox, index, shares)).toBeUndefined();
        else expectSecrets(recoverEbox(ebox, index, shares), entry);
      }
    }
    if (entry.version === 3) expect(encodeEbox(ebox)).toEqual(bytes);
    if (entry.version === 2) {
      const shares = new Map(entry.sharesByConfig[1].map((share, at) => [at + 1, Buffer.from(share, 'hex')]));
      expectSecrets(recoverEbox(parseEbox(encodeEbox(ebox)), 1, shares), entry);
    }
    if (entry.version === 1) expect(() => encodeEbox(ebox)).toThrow('cannot be rewritten');
  });

  it("the ebox in pivy-luks's token holds the volume key", async () => {
    const [{ tokenFile, volumeKey }] = manifest.luks;
    const ebox = parseEbox(dearmor(JSON.parse(read(tokenFile).toString()).ebox));
    expect(hex(await openPart(ebox.configs[0].parts[0], privateKey('node')))).toBe(volumeKey);
  });

  for (const entry of manifest.challenges) {
    const temporaryKeys = [fromPem(entry.temporaryPrivateKeyPem)];
    const ebox = parseEbox(dearmor(read(named(manifest.eboxes, entry.ebox).file)));

    it.each(entry.exchanges)(`challenge ${entry.name} is answered for part $partId`, async (exchange) => {
      const { partId, hostname, description, wordIndexes: verification } = exchange;
      const holder = privateKey(exchange.key);
      const sealed = parseChallenge(dearmor(read(exchange.challengeFile)));
      const challenge = await openChallenge(sealed, holder);
      const attributes = { partId, hostname, description, createdAt: new Date(exchange.ctime * 1000) };
      expect(challenge).toMatchObject({ ...attributes, verification });
      const response = await createResponse(challenge, holder);
      expect(await openResponse(response, temporaryKeys)).toEqual({
        partId,
        share: Buffer.from(exchange.share, 'hex'),
      });

      // What we seal is what pivy sealed, down to the byte.
      const message = (bytes) => openBox(parseBox(bytes), temporaryKeys[0]);
      expect(await message(response)).toEqual(await message(dearmor(read(exchange.responseFile))));
      const random = (length) => (length === 4 ? Buffer.from(verification) : Buffer.alloc(length, 1));
      const ours = createChallenge(
        { config: ebox.configs[entry.config], temporaryKeys, ...attributes },
        random,
      );
      expect(parseChallenge(ours.bytes).address).toEqual(sealed.address);
      expect(await openBox(parseChallenge(ours.bytes), holder)).toEqual(await openBox(sealed, holder));
    });

    it.each(['responseFile', 'cardResponseFile'])(
      `recovery ${entry.name} finishes from each %s`,
      async (field) => {
        const shares = new Map();
        for (const exchange of entry.exchanges) {
          const text = read(exchange[field] ?? exchange.responseFile);
          const { partId, share } = await openResponse(dearmor(text, 'response'), temporaryKeys);
          shares.set(partId, share);
        }
        expectSecrets(recoverEbox(ebox, entry.config, shares), entry);
      },
    );
  }
});
