import { realpath } from 'node:fs/promises';
import { createServer } from 'node:net';
import { isDeepStrictEqual } from 'node:util';
import { type Random, sha256 } from '../common/bytes.js';
import { hasCode, KbmError } from '../common/errors.js';
import { fileError, readText, writeDurably } from '../common/files.js';
import { parseEditedJson } from '../common/json.js';
import { type BusyOptions, retryWhileBusy } from '../piv/busy.js';
import { readerBusy } from '../piv/errors.js';
import type { CardSource, Transport } from '../piv/transport.js';
import { VirtualCard, type VirtualCardOptions } from './virtual-card.js';

export interface CardFileOptions extends BusyOptions {
  random?: Random;
}

const serialize = (card: VirtualCard) => `${JSON.stringify(card, undefined, 2)}\n`;
const readerName = (path: string) => `virtual:${path}`;

/** Never replaces a file: the old card may be the only way into a volume. */
export async function createCardFile(path: string, options: VirtualCardOptions = {}): Promise<VirtualCard> {
  const card = await VirtualCard.create(options);
  await writeDurably(path, serialize(card), { exclusive: true });
  return card;
}

/** The card in the file, if it could have been made with these options. It may have been used since. */
export async function findCardFile(
  path: string,
  options: VirtualCardOptions,
): Promise<VirtualCard | undefined> {
  const card = await readCardFile(path).catch(() => undefined);
  if (!card) return undefined;
  const model = (each: VirtualCard) => {
    const { firmware, serial, quirks, managementKey, attestationCa } = each.toJSON();
    return [
      firmware,
      serial,
      quirks,
      options.managementAlgorithm && managementKey.algorithm,
      options.ca && attestationCa,
    ];
  };
  const wanted = await VirtualCard.create({ ...options, serial: options.serial ?? card.serial });
  return isDeepStrictEqual(model(card), model(wanted)) ? card : undefined;
}

async function locate(path: string): Promise<string> {
  try {
    return await realpath(path);
  } catch (cause) {
    const { code, message } = fileError('read the virtual card', path, cause);
    const hint = code === 'FileNotFound' ? "Make one with 'kbm-vcard create FILE'." : undefined;
    throw new KbmError(code, message, { hint, cause });
  }
}

/** A copy in memory. Changes to it are not saved. */
export async function readCardFile(path: string, random?: Random): Promise<VirtualCard> {
  const state = parseEditedJson(await readText(await locate(path)), path);
  return VirtualCard.fromJSON(state, { random, source: path });
}

/**
 * Returns the function that unlocks. The lock is an abstract socket, which the kernel frees when its holder
 * dies, as pcscd frees a reader. Only Linux has them; elsewhere the file is not locked.
 */
async function lock(path: string): Promise<() => Promise<void>> {
  if (process.platform !== 'linux') return () => Promise.resolve();
  const name = `\0kbm-vcard-${sha256(await locate(path)).toString('hex')}`;
  const server = createServer((socket) => socket.destroy()).unref();
  await new Promise<void>((resolve, reject) => {
    server.once('error', (cause) =>
      reject(hasCode(cause, 'EADDRINUSE') ? readerBusy(readerName(path)) : fileError('lock', path, cause)),
    );
    server.listen({ path: name, exclusive: true }, resolve);
  });
  return () => new Promise((resolve) => server.close(() => resolve()));
}

function savingTransport(path: string, card: VirtualCard, unlock: () => Promise<void>): Transport {
  const transport = card.connect();
  let saved = serialize(card);
  return {
    async transmit(command) {
      const reply = await transport.transmit(command);
      const current = serialize(card);
      if (current === saved) return reply;
      try {
        await writeDurably(path, current);
      } catch (error) {
        // As after a power cut: nothing may build on a change that was not kept.
        await transport.close();
        throw error;
      }
      saved = current;
      return reply;
    },
    close: () => transport.close().then(unlock),
  };
}

/** Takes the file for itself, loads it, and saves each change before the reply. */
export async function connectCardFile(path: string, options: CardFileOptions = {}): Promise<Transport> {
  const unlock = await retryWhileBusy(() => lock(path), options);
  try {
    return savingTransport(path, await readCardFile(path, options.random), unlock);
  } catch (error) {
    await unlock();
    throw error;
  }
}

/** One reader with the file's card in it. A missing file is FileNotFound, since somebody named it. */
export function virtualCardSource(path: string, options: CardFileOptions = {}): CardSource {
  const reader = { name: readerName(path), connect: () => connectCardFile(path, options) };
  return { readers: () => locate(path).then(() => [reader]) };
}
