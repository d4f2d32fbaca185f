import { execFileSync, spawnSync } from 'node:child_process';
import { closeSync, openSync, readSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratchFolder } from './scratch.js';

const MIB = 1024 * 1024;
const IMAGE_BYTES = 20 * MIB;
/** Both copies of the header, and room for eight key slots. */
const USED_BYTES = 3 * MIB;
const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` };

export const PASSPHRASE = Buffer.from('correct horse battery staple');
export const CHEAP_KDF = ['--pbkdf=pbkdf2', '--pbkdf-force-iterations=1000'];

/** Runs the real cryptsetup and gives its output. Throws if it fails. */
export const cryptsetup = (args, input: Buffer | string = '') =>
  execFileSync('cryptsetup', ['--batch-mode', ...args], { env, input, stdio: 'pipe' }).toString();

/** A sparse file that begins with `start`. */
export function imageFile(start: Buffer = Buffer.alloc(0), size = IMAGE_BYTES) {
  const path = join(scratchFolder(), 'disk.img');
  restoreImage(path, start, size);
  return path;
}

/** The part of an image that holds its header and first key slots: a cheap snapshot, for `restoreImage` or `imageFile`. */
export function saveImage(path, length = USED_BYTES, bytes = Buffer.alloc(length)) {
  const file = openSync(path, 'r');
  readSync(file, bytes, 0, length, 0);
  closeSync(file);
  return bytes;
}

export function restoreImage(path, saved, size = IMAGE_BYTES) {
  writeFileSync(path, saved);
  truncateSync(path, size);
}

const formatted = new Map();

/** A LUKS2 image with PASSPHRASE in slot 0. Images with the same luksFormat `options` are copies of one another. */
export function luksImage(options = [], { detached = false } = {}) {
  const key = [...options, detached].join(' ');
  if (!formatted.has(key)) {
    const path = imageFile();
    const devices = detached ? [`--header=${path}`, imageFile()] : [path];
    cryptsetup(
      ['luksFormat', '--type=luks2', ...CHEAP_KDF, ...options, '--key-file=-', ...devices],
      PASSPHRASE,
    );
    formatted.set(key, saveImage(path));
  }
  return imageFile(formatted.get(key));
}

/** A header with PASSPHRASE in slot 0, whose data begins at the start of some other device. */
export const detachedHeader = () => luksImage([], { detached: true });

/** The header's JSON, as cryptsetup reads it. */
export const luksMetadata = (path) => JSON.parse(cryptsetup(['luksDump', '--dump-json-metadata', path]));

/** Whether cryptsetup itself accepts the passphrase. */
export const luksAccepts = (path, key) =>
  spawnSync('cryptsetup', ['open', '--test-passphrase', '--key-file=-', path], { env, input: key }).status ===
  0;

/** Adds a slot as an administrator would, using PASSPHRASE. */
export function addLuksSlot(path, slot, key, kdf = CHEAP_KDF) {
  const keys = ['--key-file=-', `--keyfile-size=${PASSPHRASE.length}`, '--key-slot=0', '--new-keyfile=-'];
  cryptsetup(
    ['luksAddKey', ...kdf, ...keys, `--new-key-slot=${slot}`, path],
    Buffer.concat([PASSPHRASE, key]),
  );
}

export const addLuksToken = (path, id, token) =>
  cryptsetup(
    ['token', 'import', `--token-id=${id}`, '--token-replace', '--json-file=-', path],
    JSON.stringify(token),
  );
