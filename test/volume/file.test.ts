import { existsSync, readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { armor } from '../../src/ebox/armor.js';
import { templateOf, parseEbox } from '../../src/ebox/ebox.js';
import { encodeTemplate } from '../../src/ebox/template.js';
import { resolveVolume } from '../../src/volume/resolve.js';
import { scratchFolder } from '../support/scratch.js';
import { enrol, FIRST, refused, SECOND } from './sealed.js';

const TEXT = armor(FIRST.ebox);

function fileWith(contents?) {
  const path = join(scratchFolder(), 'key.ebox');
  if (contents !== undefined) writeFileSync(path, contents);
  return { path, volume: resolveVolume(`file:${path}`) };
}

describe('a file volume', () => {
  it("writes pivy's lines of 65 characters, for its owner only", async () => {
    const { path, volume } = fileWith('');
    expect((await volume.inspect()).contents).toBe('blank');
    await volume.format(FIRST);
    expect(readFileSync(path, 'utf8')).toMatch(/^(.{65}\n)+(.{1,64}\n)?$/);
    expect(statSync(path).mode & 0o777).toBe(0o600);
  });

  it.each([
    ['CRLF and a byte-order mark', `\ufeff${TEXT.replaceAll('\n', '\r\n')}`],
    ['UTF-16', Buffer.from(`\ufeff${TEXT}`, 'utf16le')],
    ['one line', FIRST.ebox.toString('base64')],
    ['binary', FIRST.ebox],
  ])('reads an ebox saved with %s', async (_, contents) => {
    expect((await fileWith(contents).volume.inspect()).active).toEqual(FIRST.ebox);
  });

  it.each([
    ['prose', 'Dear diary, this is no ebox.\n'],
    ['other base64', 'c29tZXRoaW5nIGVsc2U=\n'],
    ['a template', armor(encodeTemplate(templateOf(parseEbox(FIRST.ebox))))],
    ['a large file', Buffer.alloc(3 * 1024 * 1024)],
  ])('leaves %s alone', async (_, contents) => {
    const { path, volume } = fileWith(contents);
    expect((await volume.inspect()).contents).toBe('other');
    await refused(volume.stage(FIRST.ebox, FIRST.key), 'NotEncrypted');
    await volume.forget();
    expect(readFileSync(path).equals(Buffer.from(contents))).toBe(true);
  });

  it('reports an ebox that is cut short', async () => {
    const { path, volume } = fileWith();
    for (let length = 5; length < TEXT.replace(/[=\n]+$/, '').length; length += 7) {
      writeFileSync(path, TEXT.slice(0, length));
      await refused(volume.inspect(), 'DamagedEbox', /key\.ebox is damaged/);
    }
  });

  it('still gives the active ebox when the staged one is damaged', async () => {
    const { path, volume } = fileWith(TEXT);
    writeFileSync(`${path}.staged`, TEXT.slice(0, 50));
    expect(await volume.inspect()).toMatchObject({ active: FIRST.ebox, staged: undefined });
  });

  it('clears the draft that a cut inside a write leaves, and nothing else', async () => {
    const { path, volume } = fileWith(TEXT);
    for (const suffix of ['.0123456789ab.new', '.staged.0123456789ab.new', '.new'])
      writeFileSync(path + suffix, '');
    expect((await volume.inspect()).untidy).toBe(true);
    await volume.tidy(FIRST.key);
    expect(readdirSync(dirname(path)).sort()).toEqual(['key.ebox', 'key.ebox.new']);
  });

  it('works through a symbolic link', async () => {
    const [target, link] = [fileWith(TEXT), fileWith()];
    symlinkSync(target.path, link.path);
    await enrol(link.volume, FIRST.key, SECOND);
    expect((await target.volume.inspect()).active).toEqual(SECOND.ebox);
    await link.volume.forget();
    expect(existsSync(target.path)).toBe(false);
  });

  it('refuses a directory, and a path in none', async () => {
    await refused(resolveVolume(`file:${scratchFolder()}`).format(FIRST), 'BadVolume');
    await refused(resolveVolume(`file:${scratchFolder()}/no/key`).inspect(), 'VolumeNotFound');
  });
});
