import { readFile } from 'node:fs/promises';

/** A passphrase prompt that is up. Whoever put it up opens the volume, with the name and options that it has. */
export interface Prompt {
  /** The name of the mapping. */
  name: string;
  /** As crypttab or the kernel's command line names the device: a path, or a form such as `UUID=...`. */
  source: string;
  /** What that has been taken to mean, and will be opened. */
  device: string;
  answer(key: Buffer, signal: AbortSignal): Promise<void>;
}

/** A process's `cmdline` or `environ`. Empty if it has ended. */
export async function processStrings(pid: string, file: 'cmdline' | 'environ'): Promise<string[]> {
  return (await readFile(`/proc/${pid}/${file}`, 'utf8').catch(() => '')).split('\0');
}
