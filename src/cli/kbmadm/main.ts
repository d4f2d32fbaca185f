#!/usr/bin/env node
// This file is built as CommonJS, which starts faster and has no top-level await.
import { join } from 'node:path';
import { loadBundle } from '../../common/precompiled.js';
import type * as Boot from './boot.js';
import { readPlainUnlock } from './plain-unlock.js';

const flags = readPlainUnlock(process.argv.slice(2));
if (flags) void (loadBundle(join(__dirname, 'boot.js')).exports as typeof Boot).runPlainUnlock(flags);
else void import('./program.js');
