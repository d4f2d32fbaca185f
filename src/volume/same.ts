import { realpath } from 'node:fs/promises';
import { LuksVolume } from './luks/luks-volume.js';
import type { Volume } from './volume.js';

async function realName({ name }: Volume): Promise<string> {
  const path = /^file:([^]+)/.exec(name)?.[1];
  return path === undefined ? name : `file:${await realpath(path).catch(() => path)}`;
}

/** Whether two names lead to one volume, as a link and its target do. A copy is another volume. Never throws. */
export async function isSameVolume(a: Volume, b: Volume): Promise<boolean> {
  if (a instanceof LuksVolume && b instanceof LuksVolume) return a.isSameAs(b);
  return (await realName(a)) === (await realName(b));
}

export async function includesVolume(volumes: Volume[], volume: Volume): Promise<boolean> {
  return (await Promise.all(volumes.map((each) => isSameVolume(each, volume)))).includes(true);
}

/** Each volume once, by the first of its names. */
export async function withoutRepeats(volumes: Volume[]): Promise<Volume[]> {
  const kept: Volume[] = [];
  for (const volume of volumes) if (!(await includesVolume(kept, volume))) kept.push(volume);
  return kept;
}
