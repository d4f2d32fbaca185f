import { expect, it } from 'vitest';
import { encodeChuid, OBJECTS } from '../../src/piv/objects.js';
import { pivAppletRecordings, yubikeyRecordings } from '../support/apdu-recordings.js';
import { driveHost } from '../support/host-driver.js';
import { describeNeeding } from '../support/needs.js';

const byName = (recordings) => Object.fromEntries(recordings.map((recording) => [recording.name, recording]));

describeNeeding(['interop-data'], 'our host code against recordings of real YubiKeys', () => {
  const recordings = byName(yubikeyRecordings());

  it.each(Object.keys(recordings))('%s', async (name) => {
    const { exchanges, firmware, serial } = recordings[name];
    const seen = await driveHost(exchanges);
    if ('firmware' in seen) expect(seen.firmware).toBe(firmware);
    if ('serial' in seen) expect(seen.serial).toBe(serial);
    if (/TestSign|PINPrompt/.test(name)) expect(seen.verified).toBeGreaterThan(0);
    const notSent = /GetStatus/.test(name)
      ? ['OTP status']
      : /(Move|Delete)Key/.test(name)
        ? ['move key']
        : [];
    expect([...seen.notSent]).toEqual(notSent);
  });

  it.each(['5.4.3', '5.7.1'])(
    'gets an attestation from %s that its f9 certificate signed',
    async (firmware) => {
      const { attestation, keys } = await driveHost(
        recordings[`yk-${firmware}/TestAttestation.txt`].exchanges,
      );
      expect(attestation.publicKey.equals(keys[0x9a])).toBe(true);
      expect(attestation.verify(keys[0xf9])).toBe(true);
    },
  );

  it("writes a CHUID byte for byte as Yubico's tools do", async () => {
    const { exchanges } = recordings['report-5.7.4'];
    const chuid = (await driveHost(exchanges)).objects[OBJECTS.chuid];
    expect(chuid.expiry).toBe('20300101');
    expect(encodeChuid(chuid)).toEqual(exchanges.at(-1).reply.subarray(2));
  });
});

describeNeeding(['interop-data'], 'our host code against recordings of PivApplet', () => {
  const { 'setup/08-attest-9e.json': byteLost, ...recordings } = byName(pivAppletRecordings());

  it.each(Object.keys(recordings))('%s', async (name) => {
    const { exchanges, stdout, stdoutHex } = recordings[name];
    const { objects, serial, secret, notSent } = await driveHost(exchanges);
    expect(['one-way authentication', 'log out', 'import key']).toEqual(expect.arrayContaining([...notSent]));
    if (/ecdh-9d\.json/.test(name)) expect(secret.toString('hex')).toBe(stdoutHex);
    if (/pinfo/.test(name)) expect(objects[OBJECTS.printedInformation].managementKey).toHaveLength(24);
    if (!/-list\.json/.test(name)) return;
    const printed = (bytes) => bytes.toString('hex').toUpperCase();
    expect(stdout).toContain(`guid: ${printed(objects[OBJECTS.chuid].guid)}`);
    expect(stdout).toContain(`ID: ${printed(objects[OBJECTS.ccc].cardId)}`);
    expect(stdout).toContain(`serial: ${serial}`);
  });

  it('refuses the attestation from which the card lost a byte', async () => {
    await expect(driveHost(byteLost.exchanges)).rejects.toMatchObject({ code: 'BadCardData' });
  });
});
